//! Opens a file or standard input, hashes its bytes, and unpacks gzip, zip and xlsx within limits.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use flate2::read::MultiGzDecoder;
use sha2::{Digest, Sha256};
use zip::ZipArchive;

use super::faults::refusal;
use super::workbook;

/// Real tables shrink 5 to 40 times; a decompression bomb shrinks about 1,000 times.
const MAX_EXPANSION: u64 = 200;
/// Below this much output, any ratio is harmless.
const FREE_EXPANSION_BYTES: u64 = 32 << 20;
const MAX_UNPACKED_BYTES: u64 = 256 << 30;
/// A workbook's shared strings are held in memory.
const MAX_WORKBOOK_BYTES: u64 = 1 << 30;

/// Passes the unpacked text of `raw` to `read`, and returns its result and the SHA-256 of `raw`.
/// `progress` hears how far into `raw` the reading is.
pub fn with_text<T, E: From<io::Error>>(
    raw: impl Read,
    scratch_directory: &Path,
    progress: &dyn Fn(u64),
    read: impl FnOnce(&mut dyn Read) -> Result<T, E>,
) -> Result<(T, String), E> {
    let consumed = Cell::new(0);
    let mut hasher = Sha256::new();
    let mut hashed = Tap(raw, |bytes: &[u8]| {
        hasher.update(bytes);
        progress(consumed.replace(consumed.get() + bytes.len() as u64));
        Ok(())
    });
    let mut magic = Vec::new();
    hashed.by_ref().take(8).read_to_end(&mut magic)?;
    let mut whole = magic.as_slice().chain(&mut hashed);

    let result = match magic[..] {
        [0x1f, 0x8b, ..] => {
            read(&mut unpacked(MultiGzDecoder::new(&mut whole), || consumed.get(), MAX_UNPACKED_BYTES))
        }
        [b'P', b'K', 3 | 5, 4 | 6, ..] => {
            // A zip file is read from its end, so it must be all there and seekable.
            let mut copy = tempfile::tempfile_in(scratch_directory)?;
            io::copy(&mut whole, &mut copy)?;
            read_archive(&copy, scratch_directory, progress, read)
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Err(refusal("it is an old or encrypted Excel file; save it as xlsx or CSV").into())
        }
        [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [b'B', b'Z', b'h', b'1'..=b'9', b'1', ..] => {
            Err(refusal("only gzip and zip are unpacked; unpack it and pass it on standard input as -")
                .into())
        }
        _ => read(&mut whole),
    }?;
    Ok((result, hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect()))
}

fn read_archive<T, E: From<io::Error>>(
    file: &File,
    scratch_directory: &Path,
    progress: &dyn Fn(u64),
    read: impl FnOnce(&mut dyn Read) -> Result<T, E>,
) -> Result<T, E> {
    let broken = |error| refusal(format!("the zip archive is cut or damaged: {error}"));
    let mut archive = ZipArchive::new(file).map_err(broken)?;
    let names: Vec<String> =
        archive.file_names_raw().map(|name| String::from_utf8_lossy(name).into_owned()).collect();
    let packed_bytes = file.metadata()?.len();

    if names.iter().any(|name| name == "xl/workbook.xml") {
        // Sizes in the archive's index may lie, so they are measured before a parser sees the parts.
        let mut sink = unpacked_counter(|| packed_bytes, MAX_WORKBOOK_BYTES);
        for index in 0..names.len() {
            io::copy(&mut Tap(archive.by_index(index).map_err(broken)?, &mut sink), &mut io::sink())?;
        }
        let mut text = tempfile::tempfile_in(scratch_directory)?;
        workbook::write_as_csv(file, &text)?;
        text.rewind()?;
        return read(&mut text);
    }

    let entry = archive.by_index(only_table(&names)?).map_err(broken)?;
    let (size, done) = (entry.size().max(1), Cell::new(0u64));
    let reporting = Tap(entry, |bytes: &[u8]| {
        done.set(done.get() + bytes.len() as u64);
        progress((u128::from(done.get()) * u128::from(packed_bytes) / u128::from(size)) as u64);
        Ok(())
    });
    read(&mut unpacked(reporting, || packed_bytes, MAX_UNPACKED_BYTES))
}

/// The index of the one entry that is a table, past folders, hidden files and notes.
fn only_table(names: &[String]) -> io::Result<usize> {
    let is_table = |name: &str| {
        let leaf = name.rsplit('/').next().unwrap_or(name).to_ascii_lowercase();
        !leaf.is_empty()
            && !leaf.starts_with('.')
            && !leaf.starts_with("readme")
            && !name.starts_with("__MACOSX/")
    };
    match (0..names.len()).filter(|&index| is_table(&names[index])).collect::<Vec<_>>()[..] {
        [only] => Ok(only),
        ref tables => Err(refusal(format!(
            "the zip archive holds {} files where one is needed; unpack it and name them in order",
            tables.len()
        ))),
    }
}

fn unpacked(decoder: impl Read, packed_bytes: impl Fn() -> u64, limit: u64) -> impl Read {
    Tap(Explained(decoder), unpacked_counter(packed_bytes, limit))
}

fn unpacked_counter(packed_bytes: impl Fn() -> u64, limit: u64) -> impl FnMut(&[u8]) -> io::Result<()> {
    let mut total = 0;
    move |bytes| {
        total += bytes.len() as u64;
        if total > limit {
            return Err(refusal(format!("it unpacks to more than the limit of {} GiB", limit >> 30)));
        }
        if total > FREE_EXPANSION_BYTES.max(packed_bytes().saturating_mul(MAX_EXPANSION)) {
            return Err(refusal(format!(
                "it unpacks to more than the limit of {MAX_EXPANSION} times its size"
            )));
        }
        Ok(())
    }
}

/// Shows everything that is read to a function, which may stop the reading.
struct Tap<R, F>(R, F);

impl<R: Read, F: FnMut(&[u8]) -> io::Result<()>> Read for Tap<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        (self.1)(&buffer[..length])?;
        Ok(length)
    }
}

/// Puts a decoder's terse errors into an operator's terms.
struct Explained<R>(R);

impl<R: Read> Read for Explained<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => refusal(format!("the archive is cut or damaged: {error}")),
        })
    }
}
