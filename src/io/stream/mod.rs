//! TCP and TLS. Each worker has a stream thread beside it, on its core, so that no handshake or slow
//! peer can stall it. That thread redirects by itself, and hands proxied messages to their call's owner.
//!
//! `session` is one connection's state, with no I/O in it; `wire` is a socket on `tokio-uring` or on plain
//! tokio; `connection` drives the one over the other; `links` lets any worker send on any connection.

mod connection;
mod limits;
mod links;
mod session;
mod thread;
mod wire;

pub use links::Links;
pub use thread::{StreamListener, StreamThreads, listen_on};
