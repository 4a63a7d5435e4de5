//! The branch parameter of the proxy's Via, which names one of its client transactions.

use std::net::{IpAddr, SocketAddr};

use super::base32;
use crate::sip::Out;

const COOKIE: &[u8] = b"z9hG4bK";

/// Which client transaction a message belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BranchId {
    /// The server transaction's key, which only we can compute.
    pub key: u64,
    /// Which of its next hops.
    pub leg: Leg,
}

/// Names one attempt of a request. It comes from the hop's address, and not from the order of the attempts, so that a
/// router that did not see a failover still writes the branch that the hop has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leg(u16);

impl Leg {
    pub const PROBE: Self = Self(u16::MAX);

    /// The first for this address that no earlier attempt has.
    #[inline]
    pub fn toward(hop: SocketAddr, key: u64, is_taken: impl Fn(Self) -> bool) -> Self {
        // Spelled out, since another release on another machine must get the same.
        let stir = |state: u64, part: u64| (state.rotate_left(29) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let address = match hop.ip() {
            IpAddr::V4(ip) => u128::from(ip.to_bits()),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        let hash = [(address >> 64) as u64, address as u64, hop.port().into()].into_iter().fold(key, stir);
        let mut leg = Self((hash >> 48) as u16);
        while leg == Self::PROBE || is_taken(leg) {
            leg.0 = leg.0.wrapping_add(1);
        }
        leg
    }
}

impl BranchId {
    pub fn bytes(&self) -> [u8; 10] {
        let bits = (u128::from(self.key) << 16 | u128::from(self.leg.0)).to_be_bytes();
        std::array::from_fn(|at| bits[6 + at])
    }

    pub fn write(&self, out: &mut Out) {
        base32::write(out.put(COOKIE), &self.bytes());
    }

    #[inline]
    pub fn parse(branch: &[u8]) -> Option<Self> {
        let [key @ .., high, low] = base32::read::<10>(branch.strip_prefix(COOKIE)?)?.into_inner().ok()?;
        Some(Self { key: u64::from_be_bytes(key), leg: Leg(u16::from_be_bytes([high, low])) })
    }

    /// That of a request of ours, from as much of its start as an ICMP error quotes.
    pub fn in_quoted(request: &[u8]) -> Option<Self> {
        let via = request.split(|&byte| byte == b'\r').nth(1).filter(|_| !request.starts_with(b"SIP/"))?;
        Self::parse(via.rsplit(|&byte| byte == b'=').next()?)
    }
}
