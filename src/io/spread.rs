//! The kernel program that deals a listener's packets among the workers.
//!
//! Left alone, the kernel hashes the addresses, which gives one SBC's whole traffic to one worker.
//! Any worker can redirect, so those packets are dealt at random. A proxied call's packets must keep
//! their order, so their sources stay with the hash, and that worker hands each to its call's owner.

use std::net::IpAddr;

use ipnet::IpNet;
use libc::{
    BPF_A, BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_MOD, BPF_RET, BPF_W, sock_filter,
};

use super::classic_bpf::{instruction, on_ack};

/// Well under the kernel's limit, which depends on `net.core.optmem_max`.
const MAX_INSTRUCTIONS: usize = 512;

/// `ordered` holds the sources whose packets must not overtake one another. With `sinks_acks`, ACKs go to the
/// socket after the workers'.
pub fn program(ordered: &[IpNet], is_ipv6: bool, workers: usize, sinks_acks: bool) -> Vec<sock_filter> {
    // An index that no socket has makes the kernel fall back to its hash.
    let by_hash = instruction(BPF_RET | BPF_K, u32::MAX);
    let source_offset = libc::SKF_NET_OFF + if is_ipv6 { 8 } else { 12 };
    let mut program = Vec::from_iter(on_ack(0, workers as u32).into_iter().filter(|_| sinks_acks));
    for network in
        IpNet::aggregate(&ordered.to_vec()).iter().filter(|network| network.addr().is_ipv6() == is_ipv6)
    {
        let tests: Vec<(u32, u32)> = words(network.netmask())
            .into_iter()
            .zip(words(network.network()))
            .filter(|(mask, _)| *mask != 0)
            .collect();
        for (index, &(mask, value)) in tests.iter().enumerate() {
            let to_next_network = (3 * (tests.len() - 1 - index) + 1) as u8;
            program.push(instruction(BPF_LD | BPF_W | BPF_ABS, (source_offset + 4 * index as i32) as u32));
            program.push(instruction(BPF_ALU | BPF_AND | BPF_K, mask));
            program
                .push(sock_filter { jf: to_next_network, ..instruction(BPF_JMP | BPF_JEQ | BPF_K, value) });
        }
        program.push(by_hash);
    }
    program.extend([
        instruction(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_RANDOM) as u32),
        instruction(BPF_ALU | BPF_MOD | BPF_K, workers as u32),
        instruction(BPF_RET | BPF_A, 0),
    ]);
    if program.len() <= MAX_INSTRUCTIONS { program } else { vec![by_hash] }
}

fn words(address: IpAddr) -> Vec<u32> {
    match address {
        IpAddr::V4(address) => vec![address.to_bits()],
        IpAddr::V6(address) => {
            address.octets().as_chunks().0.iter().copied().map(u32::from_be_bytes).collect()
        }
    }
}
