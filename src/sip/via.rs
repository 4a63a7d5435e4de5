//! One Via value: who sent the request, and where its responses go.

use super::scan::{self, Params, spells};
use super::uri::host_and_port;

#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    /// Protocol and sent-by as received, up to the parameters.
    pub head: &'a [u8],
    /// An IPv6 address keeps its brackets.
    pub host: &'a [u8],
    pub port: Option<u16>,
    pub params: Params<'a>,
    pub branch: &'a [u8],
    pub has_rport: bool,
    pub has_received: bool,
    /// False when only the sent-by could be read, which is enough to send a 400 to.
    pub sound: bool,
    /// The further Via values of the same row.
    pub rest_of_row: Option<&'a [u8]>,
}

impl<'a> Via<'a> {
    /// Reads the first value of a Via row.
    #[inline(never)]
    pub fn parse(row: &'a [u8]) -> Option<Self> {
        let (value, rest_of_row) = scan::first_item(row);
        let (host, port, after_sent_by) = host_and_port(after_protocol(value)?)?;
        let params = scan::trim_start(after_sent_by);
        let has_params = params.starts_with(b";");
        let mut via = Self {
            head: &value[..value.len() - after_sent_by.len()],
            host,
            port,
            params: Params(if has_params { params } else { &[] }),
            branch: &[],
            has_rport: false,
            has_received: false,
            sound: (has_params || params.is_empty()) && rest_of_row.is_none_or(|rest| !rest.is_empty()),
            rest_of_row,
        };
        for param in via.params {
            match param.name.len() {
                0 => via.sound = false,
                6 if spells(param.name, b"branch") => via.branch = param.value.unwrap_or_default(),
                5 if spells(param.name, b"rport") => via.has_rport = true,
                8 if spells(param.name, b"received") => via.has_received = true,
                _ => {}
            }
        }
        Some(via)
    }
}

/// Skips `SIP/2.0/transport` and the blank after it.
#[inline(always)]
fn after_protocol(value: &[u8]) -> Option<&[u8]> {
    if let Some(rest) = value.strip_prefix(b"SIP/2.0/UDP ") {
        return Some(scan::trim_start(rest));
    }
    let after_token =
        |text| Some(scan::take_while(text, scan::is_token)).filter(|(token, _)| !token.is_empty());
    let mut rest = value;
    for _ in 0..2 {
        rest = after_token(rest)?.1.trim_ascii_start().strip_prefix(b"/")?.trim_ascii_start();
    }
    Some(after_token(rest)?.1.trim_ascii_start())
}
