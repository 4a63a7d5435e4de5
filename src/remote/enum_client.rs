//! A dip by ENUM (RFC 6116 5.2, RFC 4769): a NAPTR query, over TCP if its answer does not fit a datagram.

use std::net::SocketAddr;

use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::rdata::NAPTR;
use hickory_proto::rr::{Name, RData, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::time::{Instant, timeout_at};

use super::datagrams::Exchange;
use super::finding::{DipQuery, Finding};
use super::{Failure, random};
use crate::dns::{DomainName, MAX_UDP_BYTES};

/// Each costs the compiling of a regular expression.
const MAX_RECORDS_TRIED: usize = 8;
const MAX_ALIASES: usize = 8;
/// With a subject of 16 bytes and a matcher that never backtracks, this bounds the time too.
const MAX_PATTERN_BYTES: usize = 32 << 10;

pub async fn ask(
    dip_query: DipQuery<'_>,
    server: SocketAddr,
    zone: &DomainName,
    deadline: Instant,
) -> Result<Finding, Failure> {
    let unsendable = |error: hickory_proto::ProtoError| Failure::Refused(error.to_string());
    let name = zone
        .name_for(&dip_query.number)
        .ok_or_else(|| Failure::Refused(format!("{zone} cannot hold the number")))?;
    let name = Name::from_ascii(name).map_err(unsendable)?;
    let mut query = Message::query();
    // The server may be a resolver.
    (query.metadata.id, query.metadata.recursion_desired) = (random()? as u16, true);
    query.add_query(Query::query(name.clone(), RecordType::NAPTR));
    query.edns.insert(Edns::new()).set_max_payload(MAX_UDP_BYTES);
    let bytes = query.to_vec().map_err(unsendable)?;

    let mut exchange = Exchange::open(dip_query.source, server, deadline).await?;
    // One with another ID is a forgery or a stray, and the real one may yet come.
    let mut answer = Vec::new();
    while !answer.starts_with(&bytes[..2]) {
        answer = exchange.next_answer(&bytes).await?;
    }
    let is_truncated = answer.get(2).is_some_and(|flags| flags & 2 != 0);
    if is_truncated {
        answer = timeout_at(deadline, over_tcp(dip_query, server, &bytes))
            .await
            .map_err(|_| Failure::TimedOut)??;
    }
    let answer = Message::from_vec(&answer).map_err(|_| Failure::Invalid("it is malformed DNS"))?;
    let (code, asked) = (answer.metadata.response_code, &query.metadata);
    if !matches!(code, ResponseCode::NoError | ResponseCode::NXDomain) {
        return Err(Failure::Refused(format!("it answers \"{code}\"")));
    }
    if answer.metadata.id != asked.id
        || answer.metadata.message_type != MessageType::Response
        || answer.metadata.truncation
        || answer.queries != query.queries
    {
        return Err(Failure::Invalid("it answers another question"));
    }
    read(dip_query, &answer, name)
}

async fn over_tcp(dip_query: DipQuery<'_>, server: SocketAddr, query: &[u8]) -> std::io::Result<Vec<u8>> {
    let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    dip_query.source.from.map_or(Ok(()), |from| socket.bind(SocketAddr::new(from, 0)))?;
    crate::io::set_dscp(&socket, server, dip_query.source.dscp)?;
    let mut stream = socket.connect(server).await?;
    stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat()).await?;
    let mut answer = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut answer).await.map(|_| answer)
}

fn read(dip_query: DipQuery, answer: &Message, mut name: Name) -> Result<Finding, Failure> {
    for _ in 0..MAX_ALIASES {
        let alias = answer.answers.iter().find_map(|record| match &record.data {
            RData::CNAME(alias) if record.name == name => Some(alias.0.clone()),
            _ => None,
        });
        name = alias.unwrap_or(name);
    }
    let mut records: Vec<&NAPTR> = (answer.answers.iter().filter(|record| record.name == name))
        .filter_map(|record| if let RData::NAPTR(naptr) = &record.data { Some(naptr) } else { None })
        .collect();
    let seconds = answer.answers.iter().map(|record| seconds_in(record.ttl)).min();
    if records.is_empty() {
        let soa = answer.authorities.iter().find_map(|record| {
            if let RData::SOA(soa) = &record.data { Some(soa.minimum.min(record.ttl)) } else { None }
        });
        // Without a SOA, an empty answer or an alias only points elsewhere (RFC 2308 2.2), and is never kept (5).
        let is_negative = answer.metadata.response_code == ResponseCode::NXDomain
            || soa.is_some()
            || answer.answers.is_empty() && answer.authorities.is_empty();
        let seconds = seconds_in(soa.unwrap_or(0)).min(seconds.unwrap_or(u32::MAX));
        return if is_negative {
            dip_query.no_record(Some(seconds))
        } else {
            Err(Failure::Refused("it refers to another server".to_owned()))
        };
    }

    let has_non_terminal = records.iter().any(|record| record.flags.is_empty());
    records.retain(|record| record.flags.eq_ignore_ascii_case(b"u") && rank_of(&record.services).is_some());
    records.sort_by_key(|record| (rank_of(&record.services), record.order, record.preference));
    let mut outcome = if has_non_terminal {
        Err(Failure::Invalid("it has only non-terminal records"))
    } else {
        dip_query.no_record(seconds)
    };
    for record in records.into_iter().take(MAX_RECORDS_TRIED) {
        let uri = substitute(&record.regexp, &dip_query.number.to_string())
            .ok_or(Failure::Invalid("a regular expression is faulty, or does not match"));
        outcome = uri.and_then(|uri| dip_query.finding_in_uri(uri.as_bytes(), seconds));
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// A TTL with its top bit set counts as 0 (RFC 2181 8).
fn seconds_in(ttl: u32) -> u32 {
    if ttl >> 31 == 0 { ttl } else { 0 }
}

/// Only `pstn` records are sure to be about portability, so they come before a plain `sip` one.
fn rank_of(services: &[u8]) -> Option<u8> {
    let services = services.to_ascii_lowercase();
    let rank = |service: &[u8]| match service {
        b"pstn:tel" | b"pstn:sip" => Some(0),
        b"sip" => Some(1),
        _ => None,
    };
    services.strip_prefix(b"e2u+")?.split(|&byte| byte == b'+').filter_map(rank).min()
}

/// Applies a substitution expression (RFC 3402 3.2), such as `!^\+(.*)$!tel:+\1;npdi!`.
fn substitute(expression: &[u8], subject: &str) -> Option<String> {
    let mut characters = std::str::from_utf8(expression).ok()?.chars();
    let delimiter = characters
        .next()
        .filter(|delimiter| !delimiter.is_ascii_digit() && !matches!(delimiter, '\\' | 'i'))?;
    let mut parts = vec![String::new()];
    while let Some(character) = characters.next() {
        match character {
            '\\' => parts.last_mut()?.extend([character, characters.next()?]),
            _ if character == delimiter => parts.push(String::new()),
            _ => parts.last_mut()?.push(character),
        }
    }
    let [pattern, replacement, flags] = &parts[..] else { return None };
    let pattern = regex_lite::RegexBuilder::new(pattern)
        .size_limit(MAX_PATTERN_BYTES)
        .build()
        .ok()
        .filter(|_| matches!(&**flags, "" | "i"))?;
    let groups = pattern.captures(subject)?;
    let (mut result, mut characters) = (String::new(), replacement.chars());
    while let Some(character) = characters.next() {
        match (character == '\\').then(|| characters.next()).flatten() {
            Some(digit @ '1'..='9') if (digit as usize - '0' as usize) < groups.len() => {
                result.extend(groups.get(digit as usize - '0' as usize).map(|group| group.as_str()))
            }
            Some('1'..='9') => return None,
            escaped => result.push(escaped.unwrap_or(character)),
        }
    }
    Some(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn substitutions_follow_rfc_3402() {
        for (expression, expected) in [
            (r"!^.*$!tel:+1;npdi!", Some("tel:+1;npdi")),
            (r"!(^.*)$!tel:\1;npdi!", Some("tel:+12155550123;npdi")),
            (r"/^\+1(215)([0-9]{7})$/sip:\2\/\1@h/i", Some("sip:5550123/215@h")),
            (r"!^\+44(.*)$!tel:\1!", None),
            (r"!^(.*)$!tel:\2!", None),
            (r"!^(.*$!tel:1!", None),
            (r"!^.*$!tel:1", None),
            (r"!^.*$!a!b!", None),
            (r"!^(((.{99}){99}){99})?!tel:1!", None),
            ("", None),
        ] {
            assert_eq!(
                substitute(expression.as_bytes(), "+12155550123").as_deref(),
                expected,
                "{expression}"
            );
        }
        // A matcher that backtracks would not finish this.
        assert_eq!(substitute(format!("!^{}x!y!", "(.*)*".repeat(45)).as_bytes(), "+121555501234567"), None);
    }
}
