//! One Via value: who sent the request, and where its responses go.

use std::net::IpAddr;

use super::Out;
use super::scan::{self, Param, Params, spells};
use super::uri::host_and_port;
use crate::vectors::Vectors;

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
    /// All of it before and after any `rport`, if no other part would be left out or respelled when it is written.
    around_rport: Option<[&'a [u8]; 2]>,
}

impl<'a> Via<'a> {
    /// Reads the first value of a Via row.
    #[inline]
    pub fn parse(row: &'a [u8]) -> Option<Self> {
        Vectors::with_widest(
            #[inline(always)]
            |_| Self::read(row),
        )
    }

    #[inline(always)]
    fn read(row: &'a [u8]) -> Option<Self> {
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
            around_rport: (params.len() == after_sent_by.len() && has_params).then_some([value, &[]]),
        };
        let mut params = via.params;
        while let Some(text) = params.take_text() {
            match (text.strip_prefix(b"branch="), text) {
                (Some(branch), _) if scan::is_trimmed(branch) => via.branch = branch,
                (_, b"rport") if !via.has_rport => {
                    let before = &value[..value.len() - params.0.len() - ";rport".len()];
                    (via.has_rport, via.around_rport) = (true, via.around_rport.map(|_| [before, params.0]));
                }
                _ => via.note_unusual(text),
            }
        }
        Some(via)
    }

    #[inline(always)]
    fn note_unusual(&mut self, text: &'a [u8]) {
        let param = Param::of(scan::trim(text));
        match param.name.len() {
            0 => self.sound = false,
            6 if spells(param.name, b"branch") => self.branch = param.value.unwrap_or_default(),
            5 if spells(param.name, b"rport") => self.has_rport = true,
            8 if spells(param.name, b"received") => self.has_received = true,
            2 if spells(param.name, b"oc") => self.has_oc = true,
            _ => {}
        }
        self.around_rport = None;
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
    #[inline]
    pub fn write_row(
        &self,
        out: &mut Out,
        folded: bool,
        feedback: Feedback,
        seen_from: Option<(IpAddr, Option<u16>)>,
    ) {
        match self.around_rport.filter(|_| seen_from.is_some()) {
            Some([before, after]) => _ = out.put("Via: ").put_value(before, folded).put_value(after, folded),
            None => self.write_kept_params(out, folded, feedback, seen_from.is_some()),
        }
        if let Some((ip, port)) = seen_from {
            out.put(";received=").put_ip(ip);
            if let Some(port) = port {
                out.put(";rport=").put_port(port);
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

    #[inline(never)]
    fn write_kept_params(&self, out: &mut Out, folded: bool, feedback: Feedback, replaces_source: bool) {
        out.put("Via: ").put_value(self.head, folded);
        for param in self.params {
            let is_about_load = ["oc", "oc-algo", "oc-validity", "oc-seq"].iter().any(|name| param.is(name));
            let is_replaced = replaces_source && (param.is("rport") || param.is("received"));
            if !is_replaced && (!is_about_load || feedback == Feedback::Keep) {
                out.put(";").put_value(param.text, folded);
            }
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copying_a_via_in_runs_gives_what_writing_each_parameter_does() {
        let pieces = [
            ";branch=z9hG4bK1",
            ";rport",
            ";rport",
            ";RPORT=1",
            ";received=x",
            ";oc",
            ";",
            " ",
            "\r\n ",
            "=",
            "\"",
            ",",
            "x",
        ];
        let (mut random, mut in_runs) = (fastrand::Rng::with_seed(10), 0);
        for _ in 0..20_000 {
            let params: String = (0..random.usize(..5)).filter_map(|_| random.choice(pieces)).collect();
            let row = format!("SIP/2.0/UDP 192.0.2.1:5070{params}");
            let Some(via) = Via::parse(row.as_bytes()) else { continue };
            let written = |via: Via| {
                let mut buffer = [0; 256];
                let mut out = Out::new(&mut buffer);
                via.write_row(&mut out, true, Feedback::Strip, Some(([192, 0, 2, 9].into(), Some(7))));
                out.written().escape_ascii().to_string()
            };
            assert_eq!(written(via), written(Via { around_rport: None, ..via }), "{row:?}");
            assert_eq!(via.has_rport, via.params.named("rport").is_some(), "{row:?}");
            in_runs += usize::from(via.around_rport.is_some());
        }
        assert!(in_runs > 500, "{in_runs}");
    }
}
