//! Opens a file or standard input, hashes its bytes, and unpacks it, within limits, down to its lines.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;
use sha2::{Digest, Sha256};
use zip::ZipArchive;

use super::account::Reading;
use super::faults::{Failure, refusal};
use super::format::Format;
use super::lines::Lines;
use super::spool::{Cells, Spool};
use super::{workbook, xml};

/// Real tables shrink 5 to 40 times; a decompression bomb shrinks about 1,000 times.
const MAX_EXPANSION: u64 = 200;
/// Below this much output, any ratio is harmless.
const FREE_EXPANSION_BYTES: u64 = 32 << 20;
const MAX_UNPACKED_BYTES: u64 = 256 << 30;
/// A workbook's shared strings are held in memory.
const MAX_WORKBOOK_BYTES: u64 = 1 << 30;
const MAX_NESTED_ARCHIVES: usize = 4;
/// Enough to tell every container by.
const HEAD_BYTES: u64 = 1024;

pub struct Content<'a> {
    pub lines: Lines<'a>,
    /// From the outside in. The last is `text`, `xlsx` or `xml`.
    pub containers: Vec<&'static str>,
    /// The file's own, and those inside its archives.
    pub names: Vec<String>,
    /// Set if the lines were made from cells.
    pub cells: Option<Cells>,
}

type ReadContent<'a> = &'a mut dyn FnMut(Content) -> Result<Reading, Failure>;

pub struct Unpacking<'a> {
    pub format: &'a Format,
    pub scratch_directory: &'a Path,
    /// Hears how far into the file the reading is.
    pub progress: &'a dyn Fn(u64),
}

/// How far the unpacking has come.
#[derive(Clone)]
struct Layer<'a> {
    containers: Vec<&'static str>,
    names: Vec<String>,
    /// Of the outermost file, so that nested archives cannot multiply their limits.
    packed_bytes: &'a Cell<u64>,
}

impl Unpacking<'_> {
    /// Passes the content of `raw` to `read`, and returns its result and the SHA-256 of `raw`.
    pub fn open(&self, name: &str, raw: impl Read, read: ReadContent) -> Result<(Reading, String), Failure> {
        let (packed_bytes, mut hasher) = (Cell::new(0), Sha256::new());
        let mut hashed = Tap(raw, |bytes: &[u8]| {
            hasher.update(bytes);
            (self.progress)(packed_bytes.replace(packed_bytes.get() + bytes.len() as u64));
            Ok(())
        });
        let layer =
            Layer { containers: Vec::new(), names: vec![name.to_owned()], packed_bytes: &packed_bytes };
        let reading = self.unpack(&mut hashed, layer, read)?;
        Ok((reading, hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect()))
    }

    fn unpack(&self, input: &mut dyn Read, layer: Layer, read: ReadContent) -> Result<Reading, Failure> {
        if layer.containers.len() > MAX_NESTED_ARCHIVES {
            return Err(refusal(format!(
                "it has more than the limit of {MAX_NESTED_ARCHIVES} archives, one inside another"
            ))
            .into());
        }
        let mut head = Vec::new();
        input.take(HEAD_BYTES).read_to_end(&mut head)?;
        let mut whole = head.as_slice().chain(input);
        let refuse = |reason: &str| Err(refusal(reason).into());
        let reading = match head[..] {
            [0x1f, 0x8b, ..] => {
                let mut unpacked = layer.limited(MultiGzDecoder::new(&mut whole));
                self.unpack(&mut unpacked, layer.inside("gzip", None), read)
            }
            [b'P', b'K', 3 | 5, 4 | 6, ..] => {
                // A zip file is read from its end, so it must be all there and seekable.
                let mut copy = tempfile::tempfile_in(self.scratch_directory)?;
                io::copy(&mut whole, &mut copy)?;
                self.unpack_zip(&copy, layer, read)
            }
            _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => {
                self.unpack_tar(&mut whole, layer, read)
            }
            [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                refuse("it is an old or encrypted Excel file; save it as xlsx or CSV")
            }
            [0xfd, b'7', b'z', ..]
            | [0x28, 0xb5, 0x2f, 0xfd, ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', b'1', ..]
            | [b'7', b'z', 0xbc, ..]
            | [b'R', b'a', b'r', b'!', 0x1a, ..] => {
                refuse("only gzip, zip and tar are unpacked; unpack it and pass it on standard input as -")
            }
            [b'%', b'P', b'D', b'F', b'-', ..] => {
                refuse("it is a PDF document; ask for the table as CSV or xlsx")
            }
            _ if head.starts_with(b"-----BEGIN PGP MESSAGE") => {
                refuse("it is encrypted with OpenPGP; decrypt it first")
            }
            _ if is_json(&head) => refuse("it is JSON; only CSV, xlsx and XML are read"),
            _ if xml::is_xml(&head) => {
                let rules = self.format.rules_for(&layer.names, |_| false);
                let encoding = xml::encoding_of(&head, self.format.encoding);
                let mut limit = layer.limit(MAX_UNPACKED_BYTES);
                let made = xml::convert(&mut whole, encoding, rules, (self.scratch_directory, &mut limit))?;
                read(layer.inside("xml", None).of_cells(made)?)
            }
            _ => {
                let Layer { containers, names, .. } = layer.inside("text", None);
                read(Content {
                    lines: Lines::new(&mut whole, self.format.encoding)?,
                    containers,
                    names,
                    cells: None,
                })
            }
        }?;
        // What follows the content is part of the hash, and holds an outer archive's checksum.
        io::copy(&mut whole, &mut io::sink())?;
        match (&self.format.sheet, &reading.detected.sheet) {
            (Some(_), None) => refuse("--sheet is given, and it is not a workbook"),
            _ => Ok(reading),
        }
    }

    fn unpack_zip(&self, file: &File, layer: Layer, read: ReadContent) -> Result<Reading, Failure> {
        let broken = |error| refusal(format!("the zip archive is cut or damaged: {error}"));
        let mut archive = ZipArchive::new(file).map_err(broken)?;
        let names: Vec<String> =
            archive.file_names_raw().map(|name| String::from_utf8_lossy(name).into_owned()).collect();
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        if has("xl/workbook.xml") {
            // Sizes in the archive's index may lie, so they are measured before a parser sees the parts.
            let mut limit = layer.limit(MAX_WORKBOOK_BYTES);
            for index in 0..names.len() {
                io::copy(&mut Tap(archive.by_index(index).map_err(broken)?, &mut limit), &mut io::sink())?;
            }
            let mut limit = layer.limit(MAX_WORKBOOK_BYTES);
            let made =
                workbook::convert(file, self.format.sheet.as_deref(), (self.scratch_directory, &mut limit))?;
            return read(layer.inside("xlsx", None).of_cells(made)?);
        }
        if has("content.xml") && has("mimetype") || has("xl/workbook.bin") {
            return Err(refusal("it is an OpenDocument or binary workbook; save it as xlsx or CSV").into());
        }

        let tables: Vec<usize> = (0..names.len()).filter(|&index| is_table(&names[index])).collect();
        let &[only] = &tables[..] else { return Err(not_one_table("zip", tables.len()).into()) };
        let entry = archive.by_index(only).map_err(broken)?;
        let (size, packed_bytes, mut done) = (entry.size().max(1), layer.packed_bytes.get(), 0u128);
        let reporting = Tap(entry, |bytes: &[u8]| {
            done += bytes.len() as u128;
            (self.progress)((done * u128::from(packed_bytes) / u128::from(size)) as u64);
            Ok(())
        });
        self.unpack(&mut layer.limited(reporting), layer.inside("zip", Some(&names[only])), read)
    }

    fn unpack_tar(&self, input: &mut dyn Read, layer: Layer, read: ReadContent) -> Result<Reading, Failure> {
        let (mut archive, mut reading, mut tables) = (tar::Archive::new(input), None, 0);
        // Taken raw, since the parser would hold a long name of any size in memory.
        for entry in archive.entries().map_err(explain)?.raw(true) {
            let entry = entry.map_err(explain)?;
            let (name, size) = (String::from_utf8_lossy(&entry.path_bytes()).into_owned(), entry.size());
            if !entry.header().entry_type().is_file() || !is_table(&name) {
                continue;
            }
            tables += 1;
            if tables == 1 {
                let mut left = size;
                let mut counted = Tap(entry, |bytes: &[u8]| {
                    left -= bytes.len() as u64;
                    if bytes.is_empty() && left > 0 { Err(refusal("the tar archive is cut")) } else { Ok(()) }
                });
                reading = Some(self.unpack(&mut counted, layer.inside("tar", Some(&name)), read)?);
            }
        }
        reading.filter(|_| tables == 1).ok_or_else(|| not_one_table("tar", tables).into())
    }
}

impl<'a> Layer<'a> {
    fn inside(&self, container: &'static str, name: Option<&str>) -> Self {
        let mut inner = self.clone();
        inner.containers.push(container);
        inner.names.extend(name.map(str::to_owned));
        inner
    }

    fn of_cells(self, (spool, cells): (Spool, Cells)) -> io::Result<Content<'static>> {
        let Self { containers, names, .. } = self;
        Ok(Content { lines: Lines::of_spool(spool)?, containers, names, cells: Some(cells) })
    }

    fn limited<R: Read>(&self, decoder: R) -> impl Read + use<'a, R> {
        Tap(Explained(decoder), self.limit(MAX_UNPACKED_BYTES))
    }

    /// Hears of each piece of what is unpacked, and stops it when there is too much.
    fn limit(&self, most: u64) -> impl FnMut(&[u8]) -> io::Result<()> + use<'a> {
        let (packed_bytes, mut total) = (self.packed_bytes, 0);
        move |bytes| {
            total += bytes.len() as u64;
            if total > most {
                return Err(refusal(format!("it unpacks to more than the limit of {} GiB", most >> 30)));
            }
            if total > FREE_EXPANSION_BYTES.max(packed_bytes.get().saturating_mul(MAX_EXPANSION)) {
                return Err(refusal(format!(
                    "it unpacks to more than the limit of {MAX_EXPANSION} times its size"
                )));
            }
            Ok(())
        }
    }
}

/// Folders, hidden files, notes and checksums are not.
fn is_table(name: &str) -> bool {
    let leaf = name.rsplit('/').next().unwrap_or(name).to_ascii_lowercase();
    let is_aside =
        [".md5", ".sha1", ".sha256", ".sig", ".asc", ".pdf", ".xsd"].iter().any(|end| leaf.ends_with(end));
    !leaf.is_empty()
        && !leaf.starts_with('.')
        && !leaf.starts_with("readme")
        && !is_aside
        && !name.starts_with("__MACOSX/")
}

fn not_one_table(kind: &str, count: usize) -> io::Error {
    refusal(format!(
        "the {kind} archive holds {count} files where one is needed; unpack it and name them in order"
    ))
}

fn is_json(head: &[u8]) -> bool {
    let mut marks = head.iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!((marks.next(), marks.next()), (Some(b'{'), Some(b'"')) | (Some(b'['), Some(b'{')))
}

/// Shows everything that is read to a function, which may stop the reading.
struct Tap<R, F>(R, F);

impl<R: Read, F: FnMut(&[u8]) -> io::Result<()>> Read for Tap<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let length = self.0.read(buffer)?;
        (self.1)(&buffer[..length])?;
        Ok(length)
    }
}

/// Puts a decoder's terse errors into an operator's terms.
struct Explained<R>(R);

impl<R: Read> Read for Explained<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(explain)
    }
}

fn explain(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        // An outer archive has explained it already.
        None if !error.to_string().contains("the limit of") && !error.to_string().contains(" is cut") => {
            refusal(format!("the archive is cut or damaged: {error}"))
        }
        _ => error,
    }
}
