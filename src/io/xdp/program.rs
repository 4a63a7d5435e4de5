//! The XDP program, and the layout of what it shares with the router.
//!
//! It hands a frame to the AF_XDP socket of its queue if it is a whole UDP datagram for one of our
//! endpoints, with at most two VLAN tags and no IP options. Every other frame goes on to the kernel.

use std::net::{IpAddr, SocketAddr};

use super::assembler::Test::{Above, AtMost, Equal, NotEqual, SharesBitsWith};
use super::assembler::Width::{U8, U16, U32, U64};
use super::assembler::{Assembler, Instruction, Register};
use super::bpf::Map;
use super::frame::{ETHERNET_BYTES, IPV4, IPV6, MAX_TAGS, TAG_BYTES, TAG_TYPES, UDP, UDP_BYTES};
use super::queue::MAX_FRAME_BYTES;

/// From an address and port of ours, as [`endpoint_key`] spells them, to an [`endpoint_value`].
pub type Endpoints = Map<24, 4>;
/// From a queue to its socket.
pub type Sockets = Map<4, 4>;
/// From a queue to the count of ACKs dropped there, which opens a cache line of its own.
pub type AckCounts = Map<4, 64>;

/// Three words, as the program's loads leave them: two of the address, then the port plus the IP version.
pub fn endpoint_key(endpoint: SocketAddr) -> [u8; 24] {
    let (mut key, port) = ([0; 24], on_the_wire(endpoint.port()));
    match endpoint.ip() {
        IpAddr::V4(address) => {
            key[..8].copy_from_slice(&u64::from(u32::from_ne_bytes(address.octets())).to_ne_bytes())
        }
        IpAddr::V6(address) => key[..16].copy_from_slice(&address.octets()),
    }
    key[16..].copy_from_slice(
        &((port + if endpoint.is_ipv4() { VERSION_4 } else { VERSION_6 }) as u64).to_ne_bytes(),
    );
    key
}

pub fn endpoint_value(listener: u16, drops_acks: bool) -> [u8; 4] {
    let [low, high] = listener.to_ne_bytes();
    [low, high, drops_acks.into(), 0]
}

/// What the program writes over a steered frame's Ethernet addresses, which nothing reads afterwards.
/// Unlike XDP metadata, that works with every driver.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// On the monotonic clock.
    pub arrived_ns: u64,
    pub listener: u16,
}

impl Stamp {
    #[inline]
    pub fn of(frame: &[u8]) -> Option<Self> {
        let (time, rest) = frame.split_first_chunk()?;
        Some(Self {
            arrived_ns: u64::from_ne_bytes(*time),
            listener: u16::from_ne_bytes(*rest.first_chunk()?),
        })
    }
}

const RESULT: Register = Register(0);
const ARGUMENTS: [Register; 3] = [Register(1), Register(2), Register(3)];
const SCRATCH: Register = Register(4);
const QUEUE: Register = Register(6);
const START: Register = Register(7);
const END: Register = Register(8);
/// The header being read.
const CURSOR: Register = Register(9);
const STACK: Register = Register(10);

// Places on the stack. Each word is written in one piece, which Linux 6.1 demands without CAP_PERFMON.
const ENDPOINT_KEY: i16 = -24;
const LISTENER: i16 = -32;
const QUEUE_KEY: i16 = -40;

const VERSION_4: i32 = 4 << 16;
const VERSION_6: i32 = 6 << 16;

// The kernel's helpers, and its verdicts.
const MAP_LOOKUP: i32 = 1;
const MONOTONIC_NS: i32 = 5;
const REDIRECT_TO_MAP: i32 = 51;
const FRAME_LENGTH: i32 = 188;
const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;
const XDP_REDIRECT: i32 = 4;

/// A program that `takes_fragments` may be shown only the start of a frame.
pub fn steer(
    endpoints: &Endpoints,
    sockets: &Sockets,
    acks: &AckCounts,
    takes_fragments: bool,
) -> Vec<Instruction> {
    let (mut code, context) = (Assembler::default(), ARGUMENTS[0]);
    code.load(U32, START, (context, 0)).load(U32, END, (context, 4)).load(U32, QUEUE, (context, 16));
    // Too long for a socket's buffers.
    if takes_fragments {
        code.call(FRAME_LENGTH).jump_if(RESULT, Above, MAX_FRAME_BYTES as i32, "pass");
    } else {
        code.set(SCRATCH, START)
            .add(SCRATCH, MAX_FRAME_BYTES as i32 + 1)
            .jump_if(SCRATCH, AtMost, END, "pass");
    }

    skip_ethernet(&mut code);
    read_endpoint(&mut code);
    look_up(&mut code, endpoints.descriptor(), ENDPOINT_KEY);
    code.load(U16, SCRATCH, (RESULT, 0)).store(U64, (STACK, LISTENER), SCRATCH);
    drop_ack(&mut code, acks);

    code.label("steer");
    code.set_map(ARGUMENTS[0], sockets.descriptor()).set(ARGUMENTS[1], QUEUE).set(ARGUMENTS[2], XDP_PASS);
    // A queue that has no socket leaves its frames to the kernel, so they must stay unstamped.
    code.call(REDIRECT_TO_MAP).jump_if(RESULT, NotEqual, XDP_REDIRECT, "pass");
    code.call(MONOTONIC_NS).store(U64, (START, 0), RESULT);
    code.load(U64, SCRATCH, (STACK, LISTENER)).store(U16, (START, 8), SCRATCH);
    code.set(RESULT, XDP_REDIRECT).exit();

    code.label("pass").set(RESULT, XDP_PASS).exit();
    code.finish()
}

/// Leaves the cursor on the IP header, and the EtherType in `RESULT`.
fn skip_ethernet(code: &mut Assembler) {
    code.set(CURSOR, START);
    require(code, ETHERNET_BYTES + MAX_TAGS * TAG_BYTES, "pass");
    code.load(U16, RESULT, (CURSOR, 12)).add(CURSOR, ETHERNET_BYTES as i32);
    for _ in 0..MAX_TAGS {
        code.jump_if(RESULT, Equal, on_the_wire(TAG_TYPES[0]), "tagged");
        code.jump_if(RESULT, NotEqual, on_the_wire(TAG_TYPES[1]), "untagged");
        code.label("tagged").load(U16, RESULT, (CURSOR, 2)).add(CURSOR, TAG_BYTES as i32);
    }
    code.label("untagged");
}

/// Puts the destination's [`endpoint_key`] on the stack, and leaves the cursor on the UDP header.
fn read_endpoint(code: &mut Assembler) {
    code.jump_if(RESULT, Equal, on_the_wire(IPV6), "ipv6").jump_if(
        RESULT,
        NotEqual,
        on_the_wire(IPV4),
        "pass",
    );

    require(code, 20 + UDP_BYTES, "pass");
    // Version 4 with no options; not a fragment; UDP.
    code.load(U8, SCRATCH, (CURSOR, 0)).jump_if(SCRATCH, NotEqual, 0x45, "pass");
    code.load(U16, SCRATCH, (CURSOR, 6)).jump_if(SCRATCH, SharesBitsWith, on_the_wire(0x3fff), "pass");
    code.load(U8, SCRATCH, (CURSOR, 9)).jump_if(SCRATCH, NotEqual, i32::from(UDP), "pass");
    code.load(U32, SCRATCH, (CURSOR, 16)).store(U64, (STACK, ENDPOINT_KEY), SCRATCH);
    code.store(U64, (STACK, ENDPOINT_KEY + 8), 0);
    code.set(RESULT, VERSION_4).add(CURSOR, 20).jump("udp");

    code.label("ipv6");
    require(code, 40 + UDP_BYTES, "pass");
    // A fragment has an extension header here.
    code.load(U8, SCRATCH, (CURSOR, 6)).jump_if(SCRATCH, NotEqual, i32::from(UDP), "pass");
    for at in [0, 8] {
        code.load(U64, SCRATCH, (CURSOR, 24 + at)).store(U64, (STACK, ENDPOINT_KEY + at), SCRATCH);
    }
    code.set(RESULT, VERSION_6).add(CURSOR, 40);

    code.label("udp").load(U16, SCRATCH, (CURSOR, 2)).add(SCRATCH, RESULT).store(
        U64,
        (STACK, ENDPOINT_KEY + 16),
        SCRATCH,
    );
}

/// A redirect server never reads an ACK, and they are half of its packets. `RESULT` points to the [`endpoint_value`].
fn drop_ack(code: &mut Assembler, counts: &AckCounts) {
    code.load(U8, SCRATCH, (RESULT, 2)).jump_if(SCRATCH, Equal, 0, "steer");
    require(code, UDP_BYTES + 4, "steer");
    code.load(U32, SCRATCH, (CURSOR, UDP_BYTES as i16));
    code.jump_if(SCRATCH, NotEqual, i32::from_ne_bytes(*b"ACK "), "steer");
    code.store(U32, (STACK, QUEUE_KEY), QUEUE);
    look_up(code, counts.descriptor(), QUEUE_KEY);
    code.set(SCRATCH, 1).add_atomically((RESULT, 0), SCRATCH);
    code.set(RESULT, XDP_DROP).exit();
}

/// Points `RESULT` at the map's value for the key on the stack, or passes the frame on if there is none.
fn look_up(code: &mut Assembler, map: i32, key: i16) {
    code.set_map(ARGUMENTS[0], map).set(ARGUMENTS[1], STACK).add(ARGUMENTS[1], i32::from(key));
    code.call(MAP_LOOKUP).jump_if(RESULT, Equal, 0, "pass");
}

/// Goes on only if the frame has this many bytes from the cursor.
fn require(code: &mut Assembler, bytes: usize, otherwise: &'static str) {
    code.set(SCRATCH, CURSOR).add(SCRATCH, bytes as i32).jump_if(SCRATCH, Above, END, otherwise);
}

/// What a 16-bit load gives for this value in network order.
fn on_the_wire(value: u16) -> i32 {
    value.to_be().into()
}
