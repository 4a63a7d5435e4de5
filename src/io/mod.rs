//! The datapaths and the pinned workers that drive them: the only code that
//! touches the signalling sockets. With `vectors`, and the snapshot's mapping and
//! prefetch, it is also the only place where `unsafe` is allowed.
#![allow(unsafe_code)]

mod ack_sink;
mod affinity;
mod ancillary;
pub mod certificates;
mod classic_bpf;
mod clock;
mod datapath;
mod icmp;
mod inherited;
mod latency;
mod listener;
mod mail;
mod marking;
mod own_addresses;
mod send_buffers;
mod sends;
mod service;
mod socket;
mod spread;
mod stream;
mod tls;
mod uring;
mod worker;
mod workers;
mod xdp;

pub use affinity::lower_priority;
pub use clock::now;
pub use datapath::{BATCH, Backend, Datapath, MAX_SENDS};
pub use icmp::report_icmp_errors;
pub use inherited::take_inherited;
pub use latency::Latencies;
pub use listener::{Features, Listener};
pub use mail::Mail;
pub use marking::set_dscp;
pub use own_addresses::{is_on_this_host, routed_from, wildcard_for};
pub use service::{Service, StreamService};
pub use stream::{Links, StreamListener, StreamThreads, listen_on};
pub use tls::Tls;
pub use worker::WorkerHandle;
pub use workers::{IoSettings, Workers};
pub use xdp::{Datagram, InterfaceStatus, KeptPrograms, Modes, Xdp, XdpPath};

use listener::Sockets;
