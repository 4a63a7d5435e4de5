//! A dip by SIP redirect: an INVITE over UDP, whose 3xx names the number with its `npdi` and `rn`.

use std::net::SocketAddr;

use tokio::time::Instant;

use super::datagrams::Exchange;
use super::finding::{DipQuery, Finding};
use super::{Failure, random};
use crate::sip::{Message, StartLine, Via, best_contacts, seconds_to_keep};

struct Dip {
    uri: String,
    own: SocketAddr,
    id: String,
}

impl Dip {
    /// `branch` is empty for the INVITE's own transaction.
    fn request(&self, method: &str, sequence: u32, branch: &str, to: &[u8]) -> Vec<u8> {
        let Self { uri, own, id } = self;
        let head = format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {own};rport;branch=z9hG4bK{id}{branch}\r\nMax-Forwards: 70\r\n\
             From: <sip:portway@{own}>;tag={id}\r\nCall-ID: {id}\r\nCSeq: {sequence} {method}\r\nContact: <sip:portway@{own}>\r\nTo: "
        );
        [head.as_bytes(), to, b"\r\nContent-Length: 0\r\n\r\n"].concat()
    }

    fn code_of(&self, response: &Message) -> Option<u16> {
        let is_ours = Via::parse(response.via_row)?.branch.strip_prefix(b"z9hG4bK")
            == Some(self.id.as_bytes())
            && response.cseq_method() == b"INVITE";
        match response.start {
            StartLine::Response { code } if is_ours => Some(code),
            _ => None,
        }
    }
}

pub async fn ask(dip_query: DipQuery<'_>, server: SocketAddr, deadline: Instant) -> Result<Finding, Failure> {
    let mut exchange = Exchange::open(dip_query.source.from, server, deadline).await?;
    let dip = Dip {
        uri: format!("sip:{}@{server};user=phone", dip_query.spelled()),
        own: exchange.socket.local_addr()?,
        id: format!("{:016x}", random()?),
    };
    let to = format!("<{}>", dip.uri).into_bytes();
    let (invite, mut is_proceeding) = (dip.request("INVITE", 1, "", &to), false);
    loop {
        let bytes = match exchange.next_answer(&invite).await {
            Err(Failure::TimedOut) if is_proceeding => {
                exchange.socket.send(&dip.request("CANCEL", 1, "", &to)).await?;
                return Err(Failure::TimedOut);
            }
            received => received?,
        };
        let response = Message::of(&bytes);
        match dip.code_of(&response) {
            None => {}
            Some(_) if response.fault.is_some() => return Err(Failure::Invalid("it is malformed SIP")),
            Some(..200) => {
                is_proceeding = true;
                exchange.stop_repeating();
            }
            Some(200..300) => {
                for (method, sequence) in [("ACK", 1), ("BYE", 2)] {
                    exchange.socket.send(&dip.request(method, sequence, method, response.to)).await?;
                }
                return Err(Failure::Invalid("it accepted the call, and is no redirect server"));
            }
            Some(code) => {
                // The answer stands whether or not this arrives.
                let _ = exchange.socket.send(&dip.request("ACK", 1, "", response.to)).await;
                return read(dip_query, code, &response);
            }
        }
    }
}

fn read(dip_query: DipQuery, code: u16, response: &Message) -> Result<Finding, Failure> {
    match code {
        300..=302 => {
            let contacts = best_contacts(response.values_named("contact", "m"));
            let best = contacts.get(..1).ok_or(Failure::Invalid("it has no Contact"))?;
            dip_query.finding_in_uri(best[0].uri, seconds_to_keep(best, response))
        }
        404 | 604 => dip_query.no_record(None),
        _ => Err(Failure::Refused(format!("it answers {code}"))),
    }
}
