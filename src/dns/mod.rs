//! ENUM on the wire (RFC 1035, 6891, 7766): reading a query, and writing its answer into a buffer that the
//! caller owns. It has what an authoritative server of one zone needs. Only the stream framer allocates.

mod framing;
mod name;
mod query;
mod response;

pub use framing::Framer;
pub use name::{DomainName, Place, leading_number};
pub use query::{Edns, Header, Query, Question, Unreadable};
pub use response::{Code, Naptr, Response, Soa};

/// The record types and classes that a query can name.
pub mod kind {
    pub const NS: u16 = 2;
    pub const SOA: u16 = 6;
    pub const NAPTR: u16 = 35;
    pub const OPT: u16 = 41;
    pub const IXFR: u16 = 251;
    pub const AXFR: u16 = 252;
    pub const ANY: u16 = 255;
    pub const INTERNET: u16 = 1;
}

pub const HEADER_BYTES: usize = 12;
/// The largest answer over UDP, which fits IPv6's smallest MTU.
pub const MAX_UDP_BYTES: u16 = 1232;
