<?xml version="1.0" encoding="UTF-8"?>
<!--
  One dip: INVITE with SDP, 302, ACK. The call fails unless the Contact is the expected one.
  The injection file has two fields: the number, and the expected RN or "none".

  sipp -sf bench/sipp/dip.xml -inf bench/sipp/numbers.csv -i 127.0.0.1 -m 1000 -r 200 127.0.0.1:5060
-->
<scenario name="Portway dip">
  <send retrans="500" start_rtd="1">
    <![CDATA[
      INVITE sip:[field0]@[remote_ip]:[remote_port];user=phone SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:+441632960001@[local_ip]:[local_port];user=phone>;tag=[pid]t[call_number]
      To: <sip:[field0]@[remote_ip]:[remote_port];user=phone>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:+441632960001@[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 8
      a=rtpmap:8 PCMA/8000
    ]]>
  </send>

  <recv response="302" rtd="1">
    <action>
      <ereg regexp="sip:(\+[0-9]+);npdi[;@]" search_in="hdr" header="Contact:" check_it="true" assign_to="whole,number"/>
      <assignstr assign_to="rn" value="none"/>
      <ereg regexp=";rn=([+0-9A-F]+)" search_in="hdr" header="Contact:" assign_to="whole,rn"/>
      <assignstr assign_to="got" value="[$number] [$rn]"/>
      <assignstr assign_to="wanted" value="[field0] [field1]"/>
      <strcmp assign_to="order" variable="got" variable2="wanted"/>
      <test assign_to="right" variable="order" compare="equal" value="0"/>
    </action>
  </recv>

  <send>
    <![CDATA[
      ACK sip:[field0]@[remote_ip]:[remote_port];user=phone SIP/2.0
      [last_Via:]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0

    ]]>
  </send>

  <!-- A wrong answer waits for a message that never comes, which SIPp counts as a failed call. -->
  <nop next="done" test="right"/>
  <recv response="999" timeout="1"/>
  <label id="done"/>
  <nop/>

  <Reference variables="whole"/>
  <ResponseTimeRepartition value="1, 2, 5, 10, 50"/>
</scenario>
