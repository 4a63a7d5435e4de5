<?xml version="1.0" encoding="UTF-8"?>
<!-- Places a call and hangs up at once, or acknowledges its refusal. -->
<scenario name="Lab caller">
  <send retrans="500">
    <![CDATA[
      INVITE [head][field0][tail] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
      Max-Forwards: 70
      From: <tel:[caller]>;tag=[pid]t[call_number]
      To: <[head][field0][tail]>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:caller@[local_ip]:[local_port]>
      Content-Length: 0

    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="301" optional="true" next="refused"/>
  <recv response="302" optional="true" next="refused"/>
  <recv response="380" optional="true" next="refused"/>
  <recv response="403" optional="true" next="refused"/>
  <recv response="404" optional="true" next="refused"/>
  <recv response="408" optional="true" next="refused"/>
  <recv response="410" optional="true" next="refused"/>
  <recv response="482" optional="true" next="refused"/>
  <recv response="500" optional="true" next="refused"/>
  <recv response="503" optional="true" next="refused"/>
  <recv response="603" optional="true" next="refused"/>
  <recv response="200" rrs="true"/>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-ack
      [routes]
      Max-Forwards: 70
      From: <tel:[caller]>;tag=[pid]t[call_number]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0

    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]-bye
      [routes]
      Max-Forwards: 70
      From: <tel:[caller]>;tag=[pid]t[call_number]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 2 BYE
      Content-Length: 0

    ]]>
  </send>
  <recv response="200" next="end"/>

  <label id="refused"/>
  <send>
    <![CDATA[
      ACK [head][field0][tail] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
      Max-Forwards: 70
      From: <tel:[caller]>;tag=[pid]t[call_number]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0

    ]]>
  </send>
  <label id="end"/>
  <nop/>
</scenario>
