<?xml version="1.0" encoding="UTF-8"?>
<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0"
                    xmlns:cp="urn:ietf:params:xml:ns:common-policy"
                    XUI-URI="sip:dispatch@police.example"
                    user-profile-index="1">
  <Status>true</Status>
  <ProfileName xml:lang="en">Dispatch</ProfileName>
  <Pre-selected-indication/>
  <Common>
    <MCPTTUserID>
      <uri-entry>sip:dispatch@police.example</uri-entry>
    </MCPTTUserID>
    <UserAlias>
      <alias-entry xml:lang="en">Control room</alias-entry>
    </UserAlias>
    <MissionCriticalOrganization>Police</MissionCriticalOrganization>
    <ParticipantType>dispatcher</ParticipantType>
    <PrivateCall>
      <!-- One target: its MCPTT ID, and the IDs by which ProSe finds it off the network. -->
      <PrivateCallList>
        <PrivateCallURI index="1">
          <uri-entry>sip:car-11@police.example</uri-entry>
          <display-name xml:lang="en">Car 11</display-name>
        </PrivateCallURI>
        <PrivateCallProSeUser index="1">
          <DiscoveryGroupID>00D001</DiscoveryGroupID>
          <User-Info-ID>000000000011</User-Info-ID>
        </PrivateCallProSeUser>
      </PrivateCallList>
    </PrivateCall>
    <MCPTT-group-call>
      <MaxSimultaneousCallsN6>2</MaxSimultaneousCallsN6>
      <Priority>7</Priority>
    </MCPTT-group-call>
  </Common>
  <OnNetwork>
    <MCPTTGroupInfo>
      <entry>
        <uri-entry>sip:north@police.example</uri-entry>
      </entry>
      <entry>
        <uri-entry>sip:south@police.example</uri-entry>
      </entry>
    </MCPTTGroupInfo>
    <MaxAffiliationsN2>10</MaxAffiliationsN2>
    <MaxSimultaneousTransmissionsN7>1</MaxSimultaneousTransmissionsN7>
  </OnNetwork>
  <OffNetwork>
    <User-Info-ID>000000000001</User-Info-ID>
  </OffNetwork>
  <!-- A right that is not listed is not granted. -->
  <cp:ruleset>
    <cp:rule id="rights">
      <cp:actions>
        <allow-regroup>true</allow-regroup>
        <allow-private-call>true</allow-private-call>
        <allow-manual-commencement>true</allow-manual-commencement>
        <allow-offnetwork>true</allow-offnetwork>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcptt-user-profile>
