<?xml version="1.0" encoding="UTF-8"?>
<mcptt-UE-configuration xmlns="urn:3gpp:mcptt:mcpttUEConfig:1.0"
                        domain="police.example"
                        XUI-URI="sip:dispatch@police.example">
  <name xml:lang="en">Control room radio</name>
  <common>
    <private-call>
      <Max-Simul-Call-N10>2</Max-Simul-Call-N10>
    </private-call>
    <MCPTT-Group-Call>
      <Max-Simul-Call-N4>2</Max-Simul-Call-N4>
      <Max-Simul-Trans-N5>1</Max-Simul-Trans-N5>
      <!-- The higher number wins: north comes before south. -->
      <Prioritized-MCPTT-Group>
        <MCPTT-Group-Priority>
          <MCPTT-Group-ID>sip:north@police.example</MCPTT-Group-ID>
          <group-priority-hierarchy>5</group-priority-hierarchy>
        </MCPTT-Group-Priority>
        <MCPTT-Group-Priority>
          <MCPTT-Group-ID>sip:south@police.example</MCPTT-Group-ID>
          <group-priority-hierarchy>3</group-priority-hierarchy>
        </MCPTT-Group-Priority>
      </Prioritized-MCPTT-Group>
    </MCPTT-Group-Call>
  </common>
  <on-network>
    <IPv6Preferred>false</IPv6Preferred>
    <!-- This radio relays the north group for radios that are out of coverage. -->
    <Relay-Service>true</Relay-Service>
    <Relayed-MCPTT-Group>
      <MCPTT-Group-ID>sip:north@police.example</MCPTT-Group-ID>
      <Relay-Service-Code>000101</Relay-Service-Code>
    </Relayed-MCPTT-Group>
  </on-network>
</mcptt-UE-configuration>
