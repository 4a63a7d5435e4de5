<?xml version="1.0" encoding="UTF-8"?>
<!--
  Rings for 14 seconds, unless canceller.xml gives up first. Then it answers caller.xml, and hangs up.
  A call fails if its CANCEL or the ACK for that has another branch than its INVITE.

  sipp -sf bench/sipp/ringer.xml -i 127.0.0.1 -p 5080
-->
<scenario name="Portway ringer">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="branch=[0-9a-zA-Z]+" search_in="msg" assign_to="invited"/>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="caller"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="callee"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 180 Ringing
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]t[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0

    ]]>
  </send>

  <recv request="CANCEL" timeout="14000" ontimeout="answer">
    <action>
      <ereg regexp="branch=[0-9a-zA-Z]+" search_in="msg" assign_to="cancelled"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]t[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0

    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 487 Request Terminated
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]t[call_number]
      [last_Call-ID:]
      CSeq: 1 INVITE
      Content-Length: 0

    ]]>
  </send>
  <recv request="ACK">
    <action>
      <ereg regexp="branch=[0-9a-zA-Z]+" search_in="msg" assign_to="acknowledged"/>
      <strcmp assign_to="first" variable="invited" variable2="cancelled"/>
      <strcmp assign_to="second" variable="invited" variable2="acknowledged"/>
      <test assign_to="cancel_differs" variable="first" compare="not_equal" value="0"/>
      <test assign_to="ack_differs" variable="second" compare="not_equal" value="0"/>
    </action>
  </recv>
  <nop test="cancel_differs" next="wrong"/>
  <nop test="ack_differs" next="wrong"/>
  <nop next="end"/>
  <label id="wrong"/>
  <recv request="NOTHING" timeout="1"/>

  <label id="answer"/>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:];tag=[pid]t[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:callee@[local_ip]:[local_port];transport=[transport]>
      Content-Length: 0

    ]]>
  </send>
  <recv request="ACK"/>

  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      [routes]
      Max-Forwards: 70
      From:[$callee];tag=[pid]t[call_number]
      To:[$caller]
      Call-ID: [call_id]
      CSeq: 1 BYE
      Content-Length: 0

    ]]>
  </send>
  <recv response="200"/>

  <label id="end"/>
  <nop/>
</scenario>
