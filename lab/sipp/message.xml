<?xml version="1.0" encoding="UTF-8"?>
<!-- Sends a text. -->
<scenario name="Lab message">
  <send retrans="500">
    <![CDATA[
      MESSAGE [head][field0][tail] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
      Max-Forwards: 70
      From: <tel:[caller]>;tag=[pid]t[call_number]
      To: <[head][field0][tail]>
      Call-ID: [call_id]
      CSeq: 1 MESSAGE
      Content-Type: text/plain
      Content-Length: [len]
      
      Hello

    ]]>
  </send>
  <recv response="200"/>
</scenario>
