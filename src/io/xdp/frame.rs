//! UDP datagrams in Ethernet frames: the checks that the kernel would make on the way in, and the
//! headers and checksums on the way out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use arrayvec::ArrayVec;

pub const ETHERNET_BYTES: usize = 14;
pub const TAG_BYTES: usize = 4;
pub const MAX_TAGS: usize = 2;
pub const UDP_BYTES: usize = 8;
/// IEEE 802.1Q and 802.1ad.
pub const TAG_TYPES: [u16; 2] = [0x8100, 0x88a8];
pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;
/// Ethernet's minimum, which not every driver pads to.
const MIN_FRAME_BYTES: usize = 60;

/// A frame up to its EtherType: both addresses, and any tags.
pub type LinkHeader = ArrayVec<u8, { 12 + MAX_TAGS * TAG_BYTES }>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// `None` unless the frame is a whole UDP datagram, with true lengths and checksums, from an address that a host can have.
    #[inline]
    pub fn read(frame: &'a [u8]) -> Option<Self> {
        let (mut ether_type, mut packet) = (word(frame, 12)?, frame.get(ETHERNET_BYTES..)?);
        for _ in 0..MAX_TAGS {
            if TAG_TYPES.contains(&ether_type) {
                (ether_type, packet) = (word(packet, 2)?, packet.get(TAG_BYTES..)?);
            }
        }
        let (addresses, source, destination, udp) = match ether_type {
            IPV4 => read_ipv4(packet)?,
            IPV6 => read_ipv6(packet)?,
            _ => return None,
        };
        let udp = udp.get(..word(udp, 4)?.into())?;
        let (payload, checksum) = (udp.get(UDP_BYTES..)?, word(udp, 6)?);
        let pseudo_header = pseudo_header_sum(addresses, udp.len());
        // A sender on a virtual link leaves the checksum to a NIC that is not there: the field holds the part
        // that it has summed. Damage passes for that no more often than it passes for a true checksum.
        let is_sound = if checksum == 0 {
            ether_type == IPV4
        } else {
            checksum == fold(pseudo_header) || fold(pseudo_header + sum(udp)) == u16::MAX
        };
        is_sound.then_some(Self {
            source: SocketAddr::new(source, word(udp, 0)?),
            destination: SocketAddr::new(destination, word(udp, 2)?),
            payload,
        })
    }

    /// What the route's MTU must allow.
    #[inline]
    pub fn packet_bytes(&self) -> usize {
        (if self.source.is_ipv4() { 20 } else { 40 }) + UDP_BYTES + self.payload.len()
    }

    /// Returns the frame's length; `None` if it does not fit, or the addresses are of two families.
    #[inline]
    pub fn write(&self, link: &[u8], frame: &mut [u8]) -> Option<usize> {
        self.write_marked(link, IpMarks::default(), frame)
    }

    #[inline]
    pub(super) fn write_marked(&self, link: &[u8], marks: IpMarks, frame: &mut [u8]) -> Option<usize> {
        let length = link.len() + 2 + self.packet_bytes();
        let (frame, padding) = frame.get_mut(..length.max(MIN_FRAME_BYTES))?.split_at_mut(length);
        if !padding.is_empty() {
            padding.fill(0);
        }
        let (start, rest) = frame.split_at_mut(link.len());
        start.copy_from_slice(link);
        let udp_bytes = u16::try_from(UDP_BYTES + self.payload.len()).ok()?;
        let (addresses, udp) = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => write_ipv4(rest, from, to, udp_bytes, marks)?,
            (IpAddr::V6(from), IpAddr::V6(to)) => write_ipv6(rest, from, to, udp_bytes, marks)?,
            _ => return None,
        };
        let ports = [self.source.port(), self.destination.port()];
        // Summed from where it came, since reading back what has just been stored is slower.
        let header = [ports[0], ports[1], udp_bytes].map(|field| u64::from(field.to_be()));
        let total = pseudo_header_sum(addresses, udp.len()) + header.iter().sum::<u64>() + sum(self.payload);
        // Zero would mean that there is none.
        let checksum = Some(!fold(total)).filter(|&checksum| checksum != 0).unwrap_or(u16::MAX);
        udp[..UDP_BYTES]
            .copy_from_slice([ports[0], ports[1], udp_bytes, checksum].map(u16::to_be_bytes).as_flattened());
        udp[UDP_BYTES..].copy_from_slice(self.payload);
        Some(length.max(MIN_FRAME_BYTES))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct IpMarks {
    pub dscp: u8,
    /// Routers may fragment our IPv4 packets, so each needs its own (RFC 6864).
    pub identification: u16,
}

/// Both addresses as bytes, each of them, and the packet's payload.
type IpParts<'a> = (&'a [u8], IpAddr, IpAddr, &'a [u8]);

#[inline]
fn read_ipv4(packet: &[u8]) -> Option<IpParts<'_>> {
    let (header, payload) = packet.get(..word(packet, 2)?.into())?.split_first_chunk::<20>()?;
    let address = |at: usize| header[at..].first_chunk::<4>().copied().map(Ipv4Addr::from);
    let source = address(12)?;
    let is_sound = header[0] == 0x45
        && word(header, 6)? & 0x3fff == 0
        && header[9] == UDP
        && fold(sum(header)) == u16::MAX;
    // Loopback is a peer by default, so a frame must never be able to claim it.
    let is_host =
        !(source.is_loopback() || source.is_multicast() || source.is_broadcast() || source.is_unspecified());
    (is_sound && is_host).then_some((&header[12..], source.into(), address(16)?.into(), payload))
}

#[inline]
fn read_ipv6(packet: &[u8]) -> Option<IpParts<'_>> {
    let (header, rest) = packet.split_first_chunk::<40>()?;
    let address = |at: usize| header[at..].first_chunk::<16>().copied().map(Ipv6Addr::from);
    let (source, payload) = (address(8)?, rest.get(..word(header, 4)?.into())?);
    let is_host = !(source.is_loopback()
        || source.is_multicast()
        || source.is_unspecified()
        || source.to_ipv4_mapped().is_some());
    (header[0] >> 4 == 6 && header[6] == UDP && is_host).then_some((
        &header[8..],
        source.into(),
        address(24)?.into(),
        payload,
    ))
}

/// Writes the EtherType and the header, and returns the addresses' bytes and the room for UDP.
#[inline]
fn write_ipv4(
    room: &mut [u8],
    from: Ipv4Addr,
    to: Ipv4Addr,
    udp_bytes: u16,
    marks: IpMarks,
) -> Option<(&[u8], &mut [u8])> {
    let halves = |address: Ipv4Addr| [(address.to_bits() >> 16) as u16, address.to_bits() as u16];
    let ([a, b], [c, d], protocol) = (halves(from), halves(to), u16::from_be_bytes([HOP_LIMIT, UDP]));
    let mut words = [
        IPV4,
        0x4500 | u16::from(marks.dscp) << 2,
        udp_bytes.checked_add(20)?,
        marks.identification,
        0,
        protocol,
        0,
        a,
        b,
        c,
        d,
    ];
    words[6] = !fold(words[1..].iter().map(|word| u64::from(word.to_be())).sum());
    let (header, udp) = room.split_at_mut(22);
    header.copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
    Some((&header[14..], udp))
}

#[inline]
fn write_ipv6(
    room: &mut [u8],
    from: Ipv6Addr,
    to: Ipv6Addr,
    udp_bytes: u16,
    marks: IpMarks,
) -> Option<(&[u8], &mut [u8])> {
    let (header, udp) = room.split_at_mut(42);
    let words =
        [IPV6, 0x6000 | u16::from(marks.dscp) << 6, 0, udp_bytes, u16::from_be_bytes([UDP, HOP_LIMIT])];
    header[..10].copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
    header[10..].copy_from_slice([from.octets(), to.octets()].as_flattened());
    Some((&header[10..], udp))
}

#[inline]
fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

#[inline]
fn pseudo_header_sum(addresses: &[u8], udp_bytes: usize) -> u64 {
    sum(addresses) + u64::from(u16::from(UDP).to_be()) + u64::from((udp_bytes as u16).to_be())
}

/// The Internet checksum's sum, in the host's byte order and wide words, which RFC 1071 shows to be the same.
#[inline]
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let last: [u8; 4] = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum::<u64>()
        + u64::from(u32::from_ne_bytes(last))
}

/// A sum as the 16-bit number that a header holds.
#[inline]
fn fold(sum: u64) -> u16 {
    let halves = |sum: u64, bits: u32| (sum >> bits) + (sum & ((1 << bits) - 1));
    u16::from_be(halves(halves(halves(halves(sum, 32), 16), 16), 16) as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(random: &mut fastrand::Rng, payload: &[u8]) -> (Vec<u8>, usize) {
        let is_ipv4 = random.bool();
        let mut address = || {
            let ip: IpAddr = if is_ipv4 {
                [198, 18, random.u8(..), random.u8(..)].into()
            } else {
                [0x2001, 0xdb8, 0, 0, 0, 0, 0, random.u16(..)].into()
            };
            SocketAddr::new(ip, random.u16(..))
        };
        let datagram = Datagram { source: address(), destination: address(), payload };
        let link = [&[2; 12][..], &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 9][..4 * random.usize(..3)]].concat();
        let mut frame = vec![0xee; 2048];
        let length = datagram.write(&link, &mut frame).unwrap();
        frame.truncate(length);
        assert_eq!(Datagram::read(&frame), Some(datagram));
        assert_eq!(datagram.write(&link, &mut vec![0; length - 1]), None);
        (frame, link.len() + 2 + datagram.packet_bytes() - payload.len())
    }

    #[test]
    fn what_is_written_reads_back_and_a_damaged_or_cut_payload_does_not() {
        let mut random = fastrand::Rng::with_seed(5);
        for length in 1..1500 {
            let payload: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            let (mut frame, payload_at) = sample(&mut random, &payload);
            assert_eq!(Datagram::read(&frame[..random.usize(..payload_at + length)]), None);
            frame[payload_at + random.usize(..length)] ^= 1 << random.u8(..8);
            assert_eq!(Datagram::read(&frame), None);
            // No header, however wrong, may panic.
            for _ in 0..20 {
                frame[random.usize(12..payload_at)] = random.u8(..);
                assert!(Datagram::read(&frame).is_none_or(|datagram| datagram.payload.len() < frame.len()));
            }
        }
    }

    #[test]
    fn the_sum_agrees_with_a_plain_one() {
        let mut random = fastrand::Rng::with_seed(6);
        for length in 0..300 {
            let bytes: Vec<u8> =
                (0..length).map(|_| if length % 2 == 0 { random.u8(..) } else { 0xff }).collect();
            let plain = bytes.chunks(2).fold(0u16, |total, pair| {
                let (total, carry) =
                    total.overflowing_add(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
                total + u16::from(carry)
            });
            assert_eq!(fold(sum(&bytes)), plain);
        }
    }
}
