<?xml version="1.0" encoding="UTF-8"?>
<!-- What a radio reads first, before anybody signs in. It names no device, so every radio gets it. -->
<mcptt-UE-initial-configuration xmlns="urn:3gpp:mcptt:mcpttUEinitConfig:1.0"
                                domain="police.example">
  <name xml:lang="en">All radios</name>
  <!-- MCOP clients read this profile next, and stop if they cannot. -->
  <Default-user-profile User-ID="sip:default@police.example" user-profile-index="0"/>
  <on-network>
    <Timers>
      <T100>2</T100>
      <T101>2</T101>
      <T103>4</T103>
      <T104>2</T104>
      <T132>2</T132>
    </Timers>
    <!-- Your mobile network's country and network codes, and its access point names. -->
    <HPLMN PLMN="00101">
      <service>
        <MCPTT-to-con-ref>mcptt</MCPTT-to-con-ref>
        <MC-common-core-to-con-ref>mcptt</MC-common-core-to-con-ref>
        <MC-ID-to-con-ref>mcptt</MC-ID-to-con-ref>
      </service>
    </HPLMN>
    <App-Server-Info>
      <idms-auth-endpoint>https://id.police.example/authorize</idms-auth-endpoint>
      <idms-token-endpoint>https://id.police.example/token</idms-token-endpoint>
      <http-proxy>http://127.0.0.1:8080/</http-proxy>
      <!-- MCOP clients send their subscriptions to these two. -->
      <gms>sip:gms@police.example</gms>
      <cms>sip:gms@police.example</cms>
      <kms>https://kms.police.example/</kms>
      <!-- With a <key> here, the document could no longer be read without a token. -->
      <tls-tunnel-auth-method>
        <mutual-authentication>false</mutual-authentication>
      </tls-tunnel-auth-method>
    </App-Server-Info>
    <GMS-URI>sip:gms@police.example</GMS-URI>
    <!-- If radios create groups, set groups.creation_xui to the same. -->
    <group-creation-XUI>sip:groups@police.example</group-creation-XUI>
    <!-- Change both to the address at which radios reach this server. -->
    <GMS-XCAP-root-URI>http://127.0.0.1:8080/xcap-root/</GMS-XCAP-root-URI>
    <CMS-XCAP-root-URI>http://127.0.0.1:8080/xcap-root/</CMS-XCAP-root-URI>
    <integrity-protection-enabled>false</integrity-protection-enabled>
    <confidentiality-protection-enabled>false</confidentiality-protection-enabled>
  </on-network>
</mcptt-UE-initial-configuration>
