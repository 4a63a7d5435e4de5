//! The limits and timeouts of TCP and TLS connections.

use std::time::Duration;

pub const MAX_CONNECTIONS: usize = 4096;
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 512;
/// What may wait to be written to one connection.
pub const MAX_BACKLOG_BYTES: usize = 4 << 20;
/// For a handshake, for the rest of a message that has been begun, and for a write to be taken.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than a call, whose BYE may have no other way back. TCP keep-alives find dead peers sooner.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Longer than any remote dip, and still some seconds, as RFC 7766 6.2.3 asks.
pub const ENUM_IDLE_TIMEOUT: Duration = Duration::from_secs(15);
pub const KEEP_ALIVE_AFTER: Duration = Duration::from_secs(120);
/// For what we have sent to be acknowledged. An INVITE must not arrive after its transaction, which could cancel it, has ended.
pub const UNACKNOWLEDGED_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a request that could go over UDP waits for a connection, unless the last one to that address took longer.
pub const FALLBACK_AFTER: Duration = Duration::from_millis(200);
/// Enough for one lost SYN.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
