<?xml version="1.0" encoding="UTF-8"?>
<!-- A master that names a device. That radio gets it in place of the general one. -->
<mcptt-UE-configuration xmlns="urn:3gpp:mcptt:mcpttUEConfig:1.0" domain="police.example">
  <mcptt-UE-id>
    <Instance-ID-URN>urn:uuid:7b1c6f0e-3d52-4a8e-9c41-0f6a2d9e5b17</Instance-ID-URN>
  </mcptt-UE-id>
  <name xml:lang="en">Command vehicle</name>
  <common>
    <!-- How many private calls, group calls and incoming transmissions at once. -->
    <private-call>
      <Max-Simul-Call-N10>4</Max-Simul-Call-N10>
    </private-call>
    <MCPTT-Group-Call>
      <Max-Simul-Call-N4>8</Max-Simul-Call-N4>
      <Max-Simul-Trans-N5>4</Max-Simul-Trans-N5>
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
