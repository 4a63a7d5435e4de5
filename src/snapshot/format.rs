//! The file's header, its checksums, and the reasons for refusing a file.

use twox_hash::XxHash3_64;

/// The newest. A file is written in the oldest version that can hold it, so that older nodes of a fleet can read it.
pub const FORMAT_VERSION: u32 = 4;
pub const HEADER_BYTES: usize = 128;
const MAGIC: &[u8; 8] = b"PORTWAY\n";

/// Some record bars its numbers, so a lookup must read every matching row.
pub const HAS_BARS: u16 = 1;
/// Some record depends on the caller, so the caller's number must be parsed.
pub const HAS_CALLERS: u16 = 2;

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("it is not a Portway snapshot")]
    NotASnapshot,
    #[error("it has format version {0}, and this Portway reads up to {FORMAT_VERSION}; upgrade Portway")]
    Newer(u32),
    #[error("it is cut short or padded: {found} bytes where there should be {expected}")]
    WrongLength { expected: u64, found: u64 },
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// Offsets are from the start of the file. Each section ends where the next one starts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub version: u32,
    pub flags: u16,
    /// Bit n is set when some prefix has n digits.
    pub prefix_lengths: u16,
    pub file_length: u64,
    pub patterns: u64,
    pub directory_at: u64,
    pub ranges_at: u64,
    pub cell_bounds_at: u64,
    pub cells_at: u64,
    pub body_checksum: u64,
}

impl Header {
    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[..8].copy_from_slice(MAGIC);
        bytes[8..12].copy_from_slice(&self.version.to_le_bytes());
        bytes[12..14].copy_from_slice(&self.flags.to_le_bytes());
        bytes[14..16].copy_from_slice(&self.prefix_lengths.to_le_bytes());
        let words = [
            self.file_length,
            self.patterns,
            self.directory_at,
            self.ranges_at,
            self.cell_bounds_at,
            self.cells_at,
            self.body_checksum,
        ];
        for (slot, word) in bytes[16..].chunks_exact_mut(8).zip(words) {
            slot.copy_from_slice(&word.to_le_bytes());
        }
        let checksum = XxHash3_64::oneshot(&bytes[..HEADER_BYTES - 8]);
        bytes[HEADER_BYTES - 8..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Returns the header and its checksum, which identifies the whole file.
    pub fn decode(file: &[u8]) -> Result<(Self, u64), SnapshotError> {
        let found = file.len() as u64;
        if !file.starts_with(&MAGIC[..file.len().min(MAGIC.len())]) {
            return Err(SnapshotError::NotASnapshot);
        }
        if file.len() < HEADER_BYTES {
            return Err(SnapshotError::WrongLength { expected: HEADER_BYTES as u64, found });
        }
        let word = |index: usize| read_u64(file, 8 * index).unwrap_or(0);
        // Every version keeps this checksum, so a flipped version bit reads as damage and not as news.
        if XxHash3_64::oneshot(&file[..HEADER_BYTES - 8]) != word(15) {
            return Err(SnapshotError::Damaged("the header's checksum does not match"));
        }
        match word(1) as u32 {
            0 => return Err(SnapshotError::NotASnapshot),
            version if version > FORMAT_VERSION => return Err(SnapshotError::Newer(version)),
            _ => {}
        }
        let header = Self {
            version: word(1) as u32,
            flags: (word(1) >> 32) as u16,
            prefix_lengths: (word(1) >> 48) as u16,
            file_length: word(2),
            patterns: word(3),
            directory_at: word(4),
            ranges_at: word(5),
            cell_bounds_at: word(6),
            cells_at: word(7),
            body_checksum: word(8),
        };
        if header.file_length != found {
            return Err(SnapshotError::WrongLength { expected: header.file_length, found });
        }
        let bounds = [
            HEADER_BYTES as u64,
            header.directory_at,
            header.ranges_at,
            header.cell_bounds_at,
            header.cells_at,
            found,
        ];
        if !bounds.is_sorted() || !(header.ranges_at - header.directory_at).is_power_of_two() {
            return Err(SnapshotError::Damaged("its sections overlap"));
        }
        Ok((header, word(15)))
    }
}

#[inline]
pub fn read<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

#[inline]
pub fn read_u64(bytes: &[u8], at: usize) -> Option<u64> {
    read(bytes, at).map(u64::from_le_bytes)
}
