<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service"
       xmlns:rl="urn:ietf:params:xml:ns:resource-lists"
       xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions"
       xmlns:mcpttgi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="sip:south@police.example">
    <display-name xml:lang="en">South patrol</display-name>
    <list>
      <entry uri="sip:dispatch@police.example">
        <rl:display-name>Control room</rl:display-name>
        <mcpttgi:user-priority>7</mcpttgi:user-priority>
        <mcpttgi:participant-type>dispatcher</mcpttgi:participant-type>
        <mcpttgi:on-network-required/>
      </entry>
      <entry uri="sip:car-21@police.example">
        <rl:display-name>Car 21</rl:display-name>
        <mcpttgi:user-priority>3</mcpttgi:user-priority>
        <mcpttgi:participant-type>first responder</mcpttgi:participant-type>
      </entry>
      <entry uri="sip:recorder@police.example">
        <rl:display-name>Voice recorder</rl:display-name>
        <mcpttgi:user-priority>0</mcpttgi:user-priority>
        <mcpttgi:participant-type>recorder</mcpttgi:participant-type>
        <mcpttgi:on-network-recvonly/>
      </entry>
    </list>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions>
          <allow-initiate-conference>true</allow-initiate-conference>
          <join-handling>true</join-handling>
          <mcpttgi:allow-MCPTT-emergency-call>true</mcpttgi:allow-MCPTT-emergency-call>
        </cp:actions>
      </cp:rule>
    </cp:ruleset>
    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
        <oxe:group-media><mcpttgi:mcptt-speech/></oxe:group-media>
      </oxe:service>
    </oxe:supported-services>
    <mcpttgi:on-network-group-priority>3</mcpttgi:on-network-group-priority>
    <!-- A pre-arranged group: a call invites every member. -->
    <mcpttgi:on-network-invite-members>true</mcpttgi:on-network-invite-members>
    <mcpttgi:on-network-maximum-duration>PT30M</mcpttgi:on-network-maximum-duration>
    <!-- It also works radio to radio, out of coverage. -->
    <mcpttgi:off-network-ProSe-layer-2-group-id>00A102</mcpttgi:off-network-ProSe-layer-2-group-id>
    <mcpttgi:off-network-PDN-type>IPv4</mcpttgi:off-network-PDN-type>
    <mcpttgi:off-network-IP-multicast-address>239.1.1.2</mcpttgi:off-network-IP-multicast-address>
    <mcpttgi:off-network-ProSe-signalling-PPPP>03</mcpttgi:off-network-ProSe-signalling-PPPP>
    <mcpttgi:off-network-ProSe-media-PPPP>02</mcpttgi:off-network-ProSe-media-PPPP>
  </list-service>
</group>
