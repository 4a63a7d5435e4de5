//! Pieces of the classic BPF programs that filter a listener's packets and deal them among its sockets.

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_LEN, BPF_RET, BPF_W, sock_filter};

pub fn instruction(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Returns `verdict` for an ACK whose text starts at `offset`, and otherwise goes on.
pub fn on_ack(offset: u32, verdict: u32) -> [sock_filter; 5] {
    [
        // A load past the end would end the program.
        instruction(BPF_LD | BPF_W | BPF_LEN, 0),
        sock_filter { jf: 3, ..instruction(BPF_JMP | BPF_JGE | BPF_K, offset + 4) },
        instruction(BPF_LD | BPF_W | BPF_ABS, offset),
        sock_filter { jf: 1, ..instruction(BPF_JMP | BPF_JEQ | BPF_K, u32::from_be_bytes(*b"ACK ")) },
        instruction(BPF_RET | BPF_K, verdict),
    ]
}
