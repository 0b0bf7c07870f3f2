<?xml version="1.0" encoding="UTF-8"?>
<!-- The general master: it names no device, so it is for every radio that has nothing more specific. -->
<mcptt-UE-configuration xmlns="urn:3gpp:mcptt:mcpttUEConfig:1.0" domain="police.example">
  <name xml:lang="en">All radios</name>
  <common>
    <!-- How many private calls, group calls and incoming transmissions at once. -->
    <private-call>
      <Max-Simul-Call-N10>1</Max-Simul-Call-N10>
    </private-call>
    <MCPTT-Group-Call>
      <Max-Simul-Call-N4>2</Max-Simul-Call-N4>
      <Max-Simul-Trans-N5>1</Max-Simul-Trans-N5>
      <!-- The higher number wins: patrol comes before traffic. -->
      <Prioritized-MCPTT-Group>
        <MCPTT-Group-Priority>
          <MCPTT-Group-ID>sip:patrol@police.example</MCPTT-Group-ID>
          <group-priority-hierarchy>5</group-priority-hierarchy>
        </MCPTT-Group-Priority>
        <MCPTT-Group-Priority>
          <MCPTT-Group-ID>sip:traffic@police.example</MCPTT-Group-ID>
          <group-priority-hierarchy>3</group-priority-hierarchy>
        </MCPTT-Group-Priority>
      </Prioritized-MCPTT-Group>
    </MCPTT-Group-Call>
  </common>
  <on-network>
    <IPv6Preferred>false</IPv6Preferred>
    <Relay-Service>false</Relay-Service>
  </on-network>
</mcptt-UE-configuration>
