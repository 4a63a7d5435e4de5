//! What our Via carries beside its branch: the mark that finds loops, and a seal on the way back to the request's
//! sender. They stand in a parameter of their own, so that a CANCEL that differs in them still has the INVITE's branch.

use std::net::{IpAddr, SocketAddr};

use super::upstream::Upstream;
use crate::engine::{Addresses, BranchId, Secret, base32};
use crate::route::{Flow, Transport};
use crate::sip::{Out, Via};

const PARAM: &str = "s";
/// [`Stamp::arrival`] has the position among the SIP listeners in its low bits, then this, then the transport.
const HAS_ONE_ADDRESS: u8 = 1 << 5;
const TRANSPORT_SHIFT: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub loop_mark: u32,
    /// Where the request came in.
    arrival: u8,
    seal: [u8; 5],
}

impl Stamp {
    /// For a request that came from `upstream` and goes over `onward`.
    #[inline]
    pub fn new(
        (secret, addresses): (&Secret, &Addresses),
        (branch, loop_mark): (BranchId, u32),
        upstream: &Upstream,
        onward: &Flow,
    ) -> Self {
        let back = &upstream.flow;
        let listener = addresses.sip().position(|own| own.transport == back.transport && own.has(back.local));
        let arrival = (back.transport as u8) << TRANSPORT_SHIFT
            | (u8::from(back.local.ip() == onward.local.ip()) * HAS_ONE_ADDRESS)
            | (listener.unwrap_or(0) as u8 % HAS_ONE_ADDRESS);
        let port = match back.transport {
            _ if upstream.rport => upstream.source_port,
            Transport::Udp => back.remote.port(),
            _ => back.listening_port,
        };
        let sender = SocketAddr::new(back.remote.ip(), port);
        Self { loop_mark, arrival, seal: seal(secret, branch, arrival, sender, onward.remote.ip()) }
    }

    pub fn write(&self, out: &mut Out) {
        let ([a, b, c, d], [e, f, g, h, i]) = (self.loop_mark.to_be_bytes(), self.seal);
        base32::write(out.put(";").put(PARAM).put("="), &[a, b, c, d, self.arrival, e, f, g, h, i]);
    }

    pub fn of(via: &Via) -> Option<Self> {
        let [a, b, c, d, arrival, seal @ ..] =
            base32::read::<10>(via.params.named(PARAM)?.value?)?.into_inner().ok()?;
        Some(Self { loop_mark: u32::from_be_bytes([a, b, c, d]), arrival, seal })
    }

    /// The way to the sender that `theirs` names, if we had a request from there and sent it to one of `hops`.
    /// `reached_at` is the address of ours that the response came to.
    pub fn way_back(
        &self,
        (secret, addresses): (&Secret, &Addresses),
        (branch, theirs): (BranchId, &Via),
        mut hops: impl Iterator<Item = IpAddr>,
        reached_at: Option<IpAddr>,
    ) -> Option<Flow> {
        let transport = *Transport::ALL.get(usize::from(self.arrival >> TRANSPORT_SHIFT))?;
        let text = |name| str::from_utf8(theirs.params.named(name)?.value?).ok();
        let host = text("received").or(str::from_utf8(theirs.host).ok())?;
        let listening_port = theirs.port.unwrap_or(transport.default_port());
        let port = text("rport").map_or(Some(listening_port), |port| port.parse().ok())?;
        let remote = SocketAddr::new(host.trim_matches(['[', ']']).parse().ok()?, port);
        hops.find(|&hop| seal(secret, branch, self.arrival, remote, hop) == self.seal)?;

        let mut local = addresses.sip().nth(usize::from(self.arrival % HAS_ONE_ADDRESS))?.address;
        // Otherwise a wildcard stays one, and the kernel chooses.
        if local.ip().is_unspecified() && self.arrival & HAS_ONE_ADDRESS != 0 {
            local.set_ip(reached_at.unwrap_or(local.ip()));
        }
        Some(Flow { transport, remote, listening_port, local })
    }
}

#[inline]
fn seal(secret: &Secret, branch: BranchId, arrival: u8, sender: SocketAddr, hop: IpAddr) -> [u8; 5] {
    let octets = |ip| match ip {
        IpAddr::V4(ip) => std::net::Ipv4Addr::to_ipv6_mapped(&ip).octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    let number = u32::from(arrival) << 16 | u32::from(sender.port());
    let [seal @ .., _, _, _] =
        secret.mac(b'w', number, &[&octets(sender.ip()), &octets(hop), &branch.bytes()]).to_be_bytes();
    seal
}
