//! One Via value: who sent the request, and where its responses go.

use std::net::IpAddr;

use super::Out;
use super::scan::{self, Params, spells};
use super::uri::host_and_port;

/// What becomes of the overload control parameters in a client's Via (RFC 7339).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feedback {
    /// Leave them as they came, which tells the client that we take no part.
    Keep,
    /// They concern one hop only.
    Strip,
    /// Ask for this percentage of new calls to be held back.
    Shed { percent: u8, sequence_ms: u64 },
}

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
    pub has_oc: bool,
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
            has_oc: false,
            sound: (has_params || params.is_empty()) && rest_of_row.is_none_or(|rest| !rest.is_empty()),
            rest_of_row,
        };
        for param in via.params {
            match param.name.len() {
                0 => via.sound = false,
                6 if spells(param.name, b"branch") => via.branch = param.value.unwrap_or_default(),
                5 if spells(param.name, b"rport") => via.has_rport = true,
                8 if spells(param.name, b"received") => via.has_received = true,
                2 if spells(param.name, b"oc") => via.has_oc = true,
                _ => {}
            }
        }
        Some(via)
    }

    /// Whether the client offers overload control by the `loss` algorithm, which is the default one.
    pub fn offers_loss_control(&self) -> bool {
        let lists_loss = |algorithms: &[u8]| {
            algorithms.split(|byte| b"\", ".contains(byte)).any(|name| spells(name, b"loss"))
        };
        self.has_oc
            && self.params.named("oc-algo").is_none_or(|algorithms| algorithms.value.is_some_and(lists_loss))
    }

    /// Writes the row that this opens. `seen_from` replaces its `received`, and with a port its `rport`.
    pub fn write_row(
        &self,
        out: &mut Out,
        folded: bool,
        feedback: Feedback,
        seen_from: Option<(IpAddr, Option<u16>)>,
    ) {
        out.put("Via: ").put_value(self.head, folded);
        for param in self.params {
            let is_about_load = ["oc", "oc-algo", "oc-validity", "oc-seq"].iter().any(|name| param.is(name));
            let is_replaced = seen_from.is_some() && (param.is("rport") || param.is("received"));
            if !is_replaced && (!is_about_load || feedback == Feedback::Keep) {
                out.put(";").put_value(param.text, folded);
            }
        }
        if let Some((ip, port)) = seen_from {
            out.put(";received=").put_ip(ip);
            if let Some(port) = port {
                out.put(";rport=").put_decimal(port);
            }
        }
        if let Feedback::Shed { percent, sequence_ms } = feedback {
            let thousandths = [100, 10, 1].map(|unit| b'0' + (sequence_ms / unit % 10) as u8);
            out.put(";oc=").put_decimal(percent).put(";oc-algo=\"loss\";oc-validity=").put(if percent == 0 {
                "0"
            } else {
                "500"
            });
            out.put(";oc-seq=").put_decimal(sequence_ms / 1000).put(".").put(thousandths);
        }
        if let Some(rest) = self.rest_of_row {
            out.put(", ").put_value(rest, folded);
        }
        out.put("\r\n");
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
