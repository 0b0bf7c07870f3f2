<?xml version="1.0" encoding="UTF-8"?>
<!-- What a radio uses until somebody signs in. It may be read without a token if you allow that,
     so it lists no groups and grants nothing. -->
<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0"
                    XUI-URI="sip:default@police.example"
                    user-profile-index="0">
  <Status>true</Status>
  <ProfileName xml:lang="en">Not signed in</ProfileName>
  <Common>
    <MCPTTUserID>
      <uri-entry>sip:default@police.example</uri-entry>
    </MCPTTUserID>
    <MissionCriticalOrganization>Police</MissionCriticalOrganization>
  </Common>
</mcptt-user-profile>
