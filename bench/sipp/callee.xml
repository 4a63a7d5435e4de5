<?xml version="1.0" encoding="UTF-8"?>
<!--
  Answers caller.xml, fails the call unless it has been dipped, and hangs up.

  sipp -sf bench/sipp/callee.xml -i 127.0.0.1 -p 5080
-->
<scenario name="Portway callee">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="^INVITE sip:\+[0-9]+;npdi[;@]" search_in="msg" check_it="true" assign_to="dipped"/>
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

  <Reference variables="dipped"/>
</scenario>
