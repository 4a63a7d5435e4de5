//! A dip by SIP redirect: an INVITE over UDP, whose 3xx names the number with its `npdi` and `rn`.

use std::net::SocketAddr;

use tokio::time::Instant;

use super::datagrams::Exchange;
use super::digest::Login;
use super::finding::{DipQuery, Finding};
use super::{Failure, random};
use crate::route::Target;
use crate::sip::{Message, StartLine, Via, best_contacts, seconds_to_keep};

struct Dip {
    uri: String,
    /// Our host and port, as the server knows them.
    own: String,
    id: String,
    /// The INVITE's CSeq, which is 2 once it answers a challenge.
    sequence: u32,
    /// A whole row, or nothing.
    authorization: String,
}

impl Dip {
    /// `branch` is empty for the INVITE's own transaction.
    fn request(&self, method: &str, branch: &str, to: &[u8]) -> Vec<u8> {
        let Self { uri, own, id, sequence, .. } = self;
        let (number, authorization) = (
            sequence + u32::from(method == "BYE"),
            if method == "INVITE" { &*self.authorization } else { "" },
        );
        let head = format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {own};rport;branch=z9hG4bK{id}{sequence}{branch}\r\nMax-Forwards: 70\r\n{authorization}\
             From: <sip:portway@{own}>;tag={id}\r\nCall-ID: {id}\r\nCSeq: {number} {method}\r\nContact: <sip:portway@{own}>\r\nTo: "
        );
        [head.as_bytes(), to, b"\r\nContent-Length: 0\r\n\r\n"].concat()
    }

    fn code_of(&self, response: &Message) -> Option<u16> {
        let branch = format!("z9hG4bK{}{}", self.id, self.sequence);
        let is_ours =
            Via::parse(response.via_row)?.branch == branch.as_bytes() && response.cseq_method() == b"INVITE";
        match response.start {
            StartLine::Response { code } if is_ours => Some(code),
            _ => None,
        }
    }
}

pub async fn ask(
    dip_query: DipQuery<'_>,
    (target, server): (&Target, SocketAddr),
    mut login: Option<&Login>,
    deadline: Instant,
) -> Result<Finding, Failure> {
    let mut exchange = Exchange::open(dip_query.source, server, deadline).await?;
    let local = exchange.socket.local_addr()?;
    let mut dip = Dip {
        uri: format!("sip:{}@{};user=phone", dip_query.spelled(), target.host_port),
        own: dip_query
            .source
            .advertised
            .of(local)
            .map_or(local.to_string(), |public| format!("{}:{}", public.host, local.port())),
        id: format!("{:016x}", random()?),
        sequence: 1,
        authorization: String::new(),
    };
    let (to, mut is_proceeding) = (format!("<{}>", dip.uri).into_bytes(), false);
    loop {
        let bytes = match exchange.next_answer(&dip.request("INVITE", "", &to)).await {
            Err(Failure::TimedOut) if is_proceeding => {
                exchange.socket.send(&dip.request("CANCEL", "", &to)).await?;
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
                for method in ["ACK", "BYE"] {
                    exchange.socket.send(&dip.request(method, method, response.to)).await?;
                }
                return Err(Failure::Invalid("it accepted the call, and is no redirect server"));
            }
            Some(code) => {
                // The answer stands whether or not this arrives.
                let _ = exchange.socket.send(&dip.request("ACK", "", response.to)).await;
                // A second challenge means that the password is wrong.
                let (login, challenge, answer) = match (code, login.take()) {
                    (401, Some(login)) => (login, "www-authenticate", "Authorization"),
                    (407, Some(login)) => (login, "proxy-authenticate", "Proxy-Authorization"),
                    _ => return read(dip_query, code, &response),
                };
                let challenges = response.rows_named(challenge, "").map(|header| header.value());
                dip.authorization =
                    format!("{answer}: {}\r\n", login.answer(challenges, "INVITE", &dip.uri)?);
                (dip.sequence, is_proceeding) = (2, false);
                exchange.start_repeating();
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
