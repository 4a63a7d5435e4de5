//! The router's end of `portway trace`: a tap, and a thread that streams it to the client.

use std::io::{self, BufWriter, Write};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use anyhow::{Context, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use serde::{Deserialize, Serialize};

use super::tap::{Capture, Filter, Tap, Taps};
use crate::engine::Protocol;
use crate::number::Number;

const MAX_TRACES: usize = 4;
const LOOK_EVERY_MS: u16 = 20;

/// A line of a trace.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
#[expect(clippy::large_enum_variant, reason = "nearly every one is the large kind")]
pub enum Traced {
    Message {
        time: jiff::Timestamp,
        direction: String,
        protocol: String,
        transport: String,
        local: SocketAddr,
        remote: SocketAddr,
        #[serde(skip_serializing_if = "Option::is_none")]
        peer: Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        outcome: Option<String>,
        message: String,
    },
    /// The client did not keep up.
    Missed { missed: u64 },
}

/// Opens a tap, and returns what streams it to a client until that hangs up.
pub fn start_trace(taps: &Taps, prefix: Option<&str>) -> anyhow::Result<impl FnOnce(UnixStream) + use<>> {
    ensure!(taps.count_traces() < MAX_TRACES, "the router serves at most {MAX_TRACES} traces at once");
    let prefix =
        prefix.map(|text| Number::from_global(text).context("the prefix is not a number")).transpose()?;
    let open = taps.open(prefix.map_or(Filter::Everything, Filter::Prefix));
    Ok(move |client| {
        // However it ends, the client sees that it has.
        let _ = std::thread::Builder::new().name("trace".to_owned()).spawn(move || {
            let open = open;
            stream(&open.tap, &client)
        });
    })
}

fn stream(tap: &Tap, client: &UnixStream) -> io::Result<()> {
    // A client that is paused, as in a pager, misses messages and keeps its trace.
    client.set_write_timeout(None)?;
    let mut output = BufWriter::new(client);
    // The client sends nothing more, so it is readable only once it has gone.
    while poll(&mut [PollFd::new(client.as_fd(), PollFlags::POLLIN)], LOOK_EVERY_MS)? == 0 {
        loop {
            let line = match tap.take_missed() {
                0 => tap.next().map(|capture| traced(*capture)),
                missed => Some(Traced::Missed { missed }),
            };
            let Some(line) = line else { break };
            serde_json::to_writer(&mut output, &line)?;
            output.write_all(b"\n")?;
        }
        output.flush()?;
    }
    Ok(())
}

fn traced(capture: Capture) -> Traced {
    let (protocol, message) = match capture.protocol {
        Protocol::Sip => ("sip", String::from_utf8_lossy(&capture.bytes).into_owned()),
        Protocol::Enum => ("enum", describe_dns(&capture.bytes)),
    };
    Traced::Message {
        time: jiff::Timestamp::from_nanosecond(capture.unix_ns.into()).unwrap_or_default(),
        direction: if capture.is_sent { "out" } else { "in" }.to_owned(),
        protocol: protocol.to_owned(),
        transport: capture.transport.name().to_owned(),
        local: capture.local,
        remote: capture.remote,
        peer: capture.peer,
        outcome: capture.outcome.map(|outcome| outcome.name().to_owned()),
        message,
    }
}

fn describe_dns(bytes: &[u8]) -> String {
    hickory_proto::op::Message::from_vec(bytes)
        .map_or_else(|error| format!("{error}: {}", bytes.escape_ascii()), |message| message.to_string())
}
