//! Bytes and a time in, bytes out. The engine does no I/O and reads no clock, so
//! every datapath gives the same answers and tests can drive it directly.
//! Every packet ends in exactly one counted outcome, on the worker that handles it.
//!
//! `classify` says what a packet is, and `dispatch` hands it to `redirect_server`, `proxy` or `enum_server`.

mod base32;
mod branch;
mod caches;
mod classify;
mod context;
mod counted;
mod counters;
mod dispatch;
mod enum_server;
mod lookahead;
mod loss_shares;
mod outbox;
mod packet;
mod proxy;
pub mod record;
mod redirect;
mod redirect_server;
mod request;
mod secret;
mod shard;
mod source;
mod strangers;
mod task;

pub use branch::{BranchId, Leg};
pub use caches::Caches;
pub use counted::{Counter, CounterGroup, Verdict};
pub use counters::{Counters, MAX_COUNTER_SLOTS};
pub use dispatch::Engine;
pub use lookahead::look_ahead;
pub use outbox::{Envelope, Outbox, Outgoing};
pub use packet::{Addresses, Endpoint, Local, MAX_LISTENERS, Now, OwnedPacket, Packet, Protocol};
pub use record::Records;
pub use redirect::{Redirect, expected as expected_redirect, refusal, write_headers as write_redirect};
pub use secret::Secret;
pub use shard::Shard;
pub use task::{LearnedPort, Question, Reply, Task, Waiter};
