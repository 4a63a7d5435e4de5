//! The `bpf` system call: maps, programs and links. Each lives as long as its descriptor.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use super::assembler::Instruction;

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP: i32 = 1;
const MAP_UPDATE: i32 = 2;
const MAP_DELETE: i32 = 3;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const LINK_UPDATE: i32 = 29;
const LINK_DETACH: i32 = 34;

const PROGRAM_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const TAKES_FRAGMENTS: u32 = 1 << 5;

/// # Safety
/// `attributes` must be what `command` takes, with no padding, and each address in it valid for the kernel's use.
unsafe fn bpf<T>(command: i32, attributes: &mut T) -> io::Result<RawFd> {
    // SAFETY: the caller's promise; the size is that of the attributes.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<T>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as RawFd) }
}

/// # Safety
/// As for [`bpf`], with a command that returns a new descriptor.
unsafe fn create<T>(command: i32, mut attributes: T) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise; nothing else owns a descriptor that has just been made.
    unsafe { bpf(command, &mut attributes).map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}

#[derive(Clone, Copy)]
pub enum MapKind {
    Hash = 1,
    Array = 2,
    XdpSockets = 17,
}

/// Keys and values are bytes, of these sizes.
#[derive(Debug)]
pub struct Map<const KEY: usize, const VALUE: usize>(OwnedFd);

impl<const KEY: usize, const VALUE: usize> Map<KEY, VALUE> {
    pub fn new(kind: MapKind, entries: u32) -> io::Result<Self> {
        // SAFETY: the type, key size, value size and capacity open the attributes, and none is an address.
        let descriptor = unsafe { create(MAP_CREATE, [kind as u32, KEY as u32, VALUE as u32, entries]) }?;
        Ok(Self(descriptor))
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub fn get(&self, key: [u8; KEY]) -> io::Result<[u8; VALUE]> {
        let mut value = [0; VALUE];
        self.access(MAP_LOOKUP, key, Some(&mut value)).map(|()| value)
    }

    pub fn set(&self, key: [u8; KEY], mut value: [u8; VALUE]) -> io::Result<()> {
        self.access(MAP_UPDATE, key, Some(&mut value))
    }

    pub fn remove(&self, key: [u8; KEY]) -> io::Result<()> {
        self.access(MAP_DELETE, key, None)
    }

    fn access(&self, command: i32, key: [u8; KEY], value: Option<&mut [u8; VALUE]>) -> io::Result<()> {
        #[repr(C)]
        struct Attributes([u32; 2], [u64; 2]);
        let addresses = [key.as_ptr() as u64, value.map_or(0, |value| value.as_mut_ptr() as u64)];
        // SAFETY: the map was made with these sizes, and both arrays outlive the call.
        unsafe { bpf(command, &mut Attributes([self.descriptor() as u32, 0], addresses)) }.map(drop)
    }
}

/// Where on the way in a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AttachMode {
    /// In the kernel's common receive code, which works with any driver.
    Generic = 2,
    /// In the driver.
    Native = 4,
}

#[derive(Debug)]
pub struct Program(OwnedFd);

impl Program {
    /// If the verifier refuses it, the error holds its reason. A driver gives a jumbo frame to a program only if that
    /// `takes_fragments`, which needs Linux 5.18.
    pub fn load(instructions: &[Instruction], takes_fragments: bool) -> io::Result<Self> {
        #[repr(C)]
        struct Attributes {
            kind: u32,
            count: u32,
            instructions: u64,
            licence: u64,
            log_level: u32,
            log_bytes: u32,
            log: u64,
            version_and_flags: [u32; 2],
            name: [u8; 16],
            interface: u32,
            attach_type: u32,
        }
        let mut log = vec![0u8; 1 << 20];
        let attributes = Attributes {
            kind: PROGRAM_TYPE_XDP,
            count: instructions.len() as u32,
            instructions: instructions.as_ptr() as u64,
            licence: c"MIT OR Apache-2.0".as_ptr() as u64,
            log_level: 1,
            log_bytes: log.len() as u32,
            log: log.as_mut_ptr() as u64,
            version_and_flags: [0, if takes_fragments { TAKES_FRAGMENTS } else { 0 }],
            name: *b"portway_steer\0\0\0",
            interface: 0,
            attach_type: ATTACH_TYPE_XDP,
        };
        // SAFETY: the instructions, the licence and the log are as long as stated, and outlive the call.
        unsafe { create(PROGRAM_LOAD, attributes) }.map(Self).map_err(|error| {
            // The last line is a summary, and the reason comes before it.
            let text = log.split(|&byte| byte == 0).next().unwrap_or_default();
            match String::from_utf8_lossy(text).lines().nth_back(1) {
                Some(reason) => io::Error::other(format!("{error}: the verifier says {reason:?}")),
                None => error,
            }
        })
    }

    pub fn attach(&self, interface: u32, mode: AttachMode) -> io::Result<Attachment> {
        // SAFETY: these four open the attributes, and none is an address.
        unsafe { create(LINK_CREATE, [self.0.as_raw_fd() as u32, interface, ATTACH_TYPE_XDP, mode as u32]) }
            .map(Attachment)
    }
}

/// A BPF link. Its program stays on the interface until the last process that has its descriptor ends, in any way.
#[derive(Debug)]
pub struct Attachment(pub OwnedFd);

impl Attachment {
    /// Some drivers reset the NIC when a program comes or goes, but not when one takes another's place.
    pub fn replace_program(&self, program: &Program) -> io::Result<()> {
        // SAFETY: the two descriptors open the attributes, and neither is an address.
        unsafe { bpf(LINK_UPDATE, &mut [self.0.as_raw_fd(), program.0.as_raw_fd()]) }.map(drop)
    }

    /// Takes the program off at once, whoever else has the descriptor.
    pub fn detach(self) {
        // SAFETY: the descriptor opens the attributes. It fails only for a link that is detached already.
        let _ = unsafe { bpf(LINK_DETACH, &mut [self.0.as_raw_fd()]) };
    }
}

impl AsFd for Attachment {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
