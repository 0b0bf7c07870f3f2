<?xml version="1.0" encoding="UTF-8"?>
<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0"
                    xmlns:cp="urn:ietf:params:xml:ns:common-policy"
                    XUI-URI="sip:car-12@police.example"
                    user-profile-index="1">
  <Status>true</Status>
  <ProfileName xml:lang="en">Car 12</ProfileName>
  <Pre-selected-indication/>
  <Common>
    <MCPTTUserID>
      <uri-entry>sip:car-12@police.example</uri-entry>
    </MCPTTUserID>
    <!-- MCOP clients do not finish starting without an organisation. -->
    <MissionCriticalOrganization>Police</MissionCriticalOrganization>
    <ParticipantType>first responder</ParticipantType>
  </Common>
  <OnNetwork>
    <!-- The radio asks for these groups. Each must list this user as a member too. -->
    <MCPTTGroupInfo>
      <entry>
        <uri-entry>sip:patrol@police.example</uri-entry>
        <display-name xml:lang="en">Patrol</display-name>
      </entry>
      <entry>
        <uri-entry>sip:traffic@police.example</uri-entry>
        <display-name xml:lang="en">Traffic</display-name>
      </entry>
    </MCPTTGroupInfo>
    <MaxAffiliationsN2>10</MaxAffiliationsN2>
  </OnNetwork>
  <!-- A right that is not listed is not granted. -->
  <cp:ruleset>
    <cp:rule id="rights">
      <cp:actions>
        <allow-private-call>true</allow-private-call>
        <allow-emergency-group-call>true</allow-emergency-group-call>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcptt-user-profile>
