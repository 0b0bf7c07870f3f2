<?xml version="1.0" encoding="UTF-8"?>
<gmop:document xmlns:gmop="urn:3gpp:ns:mcpttGMOP:1.0">
  <gmop:request>
    <gmop:group-regroup-creation>
      <group xmlns="urn:oma:xml:poc:list-service"
             xmlns:oxe="urn:oma:xml:xdm:extensions"
             xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">
        <list-service uri="sip:incident@police.example">
          <display-name xml:lang="en">Bridge incident</display-name>
          <oxe:supported-services>
            <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
              <oxe:group-media><mcpttgi:mcptt-speech/></oxe:group-media>
            </oxe:service>
          </oxe:supported-services>
          <mcpttgi:on-network-group-priority>6</mcpttgi:on-network-group-priority>
          <mcpttgi:on-network-temporary>
            <mcpttgi:constituent-MCPTT-group-IDs>
              <mcpttgi:constituent-MCPTT-group-ID>sip:north@police.example</mcpttgi:constituent-MCPTT-group-ID>
              <mcpttgi:constituent-MCPTT-group-ID>sip:engine-4@fire.example</mcpttgi:constituent-MCPTT-group-ID>
            </mcpttgi:constituent-MCPTT-group-IDs>
          </mcpttgi:on-network-temporary>
        </list-service>
      </group>
    </gmop:group-regroup-creation>
  </gmop:request>
</gmop:document>
