//! Call records on their way from the workers to a file of JSON Lines.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use anyhow::Context;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

use super::record_queue;
use crate::engine::record::{Value, fields};
use crate::engine::{Counter, Counters, Records};

/// The writer looks this often, so that no worker has to wake it.
const LOOK_EVERY: Duration = Duration::from_millis(10);
const WRITE_BYTES: usize = 128 << 10;
/// How long a reload or a stop waits for a disk that has stalled.
const PATIENCE: Duration = Duration::from_secs(2);

/// A worker's end of its queue.
#[derive(Debug)]
pub struct Recorder(record_queue::Sender);

impl Recorder {
    /// Never waits: a batch that there is no room for is dropped and counted.
    pub fn take(&mut self, records: &Records, counters: &Counters) {
        if !self.0.push(&records.bytes) {
            counters.add(Counter::RecordDropped, records.count);
        }
    }
}

#[derive(Debug)]
pub struct RecordFile {
    file: File,
    path: PathBuf,
    /// A failed write has left half a line.
    is_mid_line: bool,
}

#[derive(Debug, Default)]
struct Inbox {
    queues: Vec<record_queue::Receiver>,
    /// The file to go on with, which may be none.
    file: Option<Option<RecordFile>>,
    /// Dropped once everything before now is written.
    waiter: Option<SyncSender<()>>,
    failure: Option<String>,
}

#[derive(Debug)]
pub struct CallRecords {
    inbox: Arc<Mutex<Inbox>>,
    wake: SyncSender<()>,
}

impl CallRecords {
    pub fn start(counters: Arc<Counters>) -> io::Result<Self> {
        let (inbox, (wake, woken)) = (Arc::<Mutex<Inbox>>::default(), mpsc::sync_channel(1));
        let writer = Writer { inbox: Arc::clone(&inbox), counters, ..Writer::default() };
        std::thread::Builder::new().name("records".to_owned()).spawn(move || writer.run(&woken))?;
        Ok(Self { inbox, wake })
    }

    pub fn recorder(&self) -> Recorder {
        let (sender, receiver) = record_queue::queue();
        self.inbox.lock().queues.push(receiver);
        Recorder(sender)
    }

    pub fn open(path: &Path) -> anyhow::Result<RecordFile> {
        // Without blocking, or a named pipe that nobody reads would hold up the router.
        let file =
            File::options().append(true).create(true).mode(0o640).custom_flags(libc::O_NONBLOCK).open(path);
        let file = file.with_context(|| format!("{}: cannot write call records", path.display()))?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_APPEND))?;
        Ok(RecordFile { file, path: path.to_owned(), is_mid_line: false })
    }

    /// Returns once the records so far are in the old file, and that is closed, unless its disk has stalled.
    pub fn switch_to(&self, file: Option<RecordFile>) {
        let (waiter, done) = mpsc::sync_channel(0);
        {
            let mut inbox = self.inbox.lock();
            (inbox.file, inbox.waiter) = (Some(file), Some(waiter));
        }
        // A full channel means that a wake-up is already pending.
        let _ = self.wake.try_send(());
        let _ = done.recv_timeout(PATIENCE);
    }

    /// Why the last write failed, if it did.
    pub fn failure(&self) -> Option<String> {
        self.inbox.lock().failure.clone()
    }
}

#[derive(Default)]
struct Writer {
    inbox: Arc<Mutex<Inbox>>,
    counters: Arc<Counters>,
    queues: Vec<record_queue::Receiver>,
    file: Option<RecordFile>,
    lines: Lines,
}

impl Writer {
    fn run(mut self, wake: &Receiver<()>) {
        let mut encoded = Vec::new();
        loop {
            let wait = if self.file.is_some() { LOOK_EVERY } else { Duration::MAX };
            if wake.recv_timeout(wait) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
            let (mut next_file, _waiter) = {
                let mut inbox = self.inbox.lock();
                self.queues.append(&mut inbox.queues);
                (inbox.file.take(), inbox.waiter.take())
            };
            // Calls that were open when records were turned off have nowhere else to go.
            if self.file.is_none() {
                self.file = next_file.take().flatten();
            }
            for index in 0..self.queues.len() {
                // A worker adds whole records, so these are whole.
                self.queues[index].take_into(&mut encoded);
                self.write(&encoded);
            }
            if let Some(file) = next_file {
                (self.file, self.inbox.lock().failure) = (file, None);
            }
        }
    }

    fn write(&mut self, encoded: &[u8]) {
        for (name, value) in fields(encoded) {
            if matches!(value, Value::Time(_)) && self.lines.text.len() >= WRITE_BYTES {
                self.flush();
            }
            self.lines.add(name, value);
        }
        self.flush();
    }

    fn flush(&mut self) {
        self.lines.end_line();
        let Lines { text, count, .. } = &mut self.lines;
        if let Some(file) = self.file.as_mut().filter(|_| *count > 0) {
            let mut rest = &text[..];
            let failure = file.append(&mut rest).err();
            let lost = memchr::memchr_iter(b'\n', rest).count() as u64;
            self.counters.add(Counter::RecordWritten, *count - lost);
            *count = lost;
            self.inbox.lock().failure =
                failure.map(|error| format!("call records are being lost: {}: {error}", file.path.display()));
        }
        self.counters.add(Counter::RecordDropped, std::mem::take(count));
        text.clear();
    }
}

impl RecordFile {
    /// Leaves in `text` what could not be written.
    fn append(&mut self, text: &mut &[u8]) -> io::Result<()> {
        if self.is_mid_line {
            self.file.write_all(b"\n")?;
            self.is_mid_line = false;
        }
        while !text.is_empty() {
            match self.file.write(text) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(length) => (self.is_mid_line, *text) = (text[length - 1] != b'\n', &text[length..]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Makes JSON Lines of records' fields. A serialiser would cost as much as the dip did.
#[derive(Default)]
struct Lines {
    text: Vec<u8>,
    count: u64,
    is_mid_line: bool,
    /// The name of the array that the last field was an item of.
    array: String,
    /// The last time, and its text: a batch has one time.
    time: (u64, String),
}

impl Lines {
    fn add(&mut self, name: &str, value: Value) {
        if let Value::Time(_) = value {
            self.end_line();
        }
        let is_item = matches!(value, Value::Item(_));
        if is_item && self.array == name {
            self.text.pop();
            self.put(b",");
        } else {
            self.put(if self.is_mid_line { b",\"" } else { b"{\"" }).put(name.as_bytes()).put(if is_item {
                b"\":["
            } else {
                b"\":"
            });
            self.array.clear();
            self.array.push_str(if is_item { name } else { "" });
        }
        self.is_mid_line = true;
        match value {
            Value::Time(unix_ns) => {
                if self.time.0 != unix_ns {
                    let time = jiff::Timestamp::from_nanosecond(unix_ns.into()).unwrap_or_default();
                    self.time = (unix_ns, format!("\"{time:.6}\""));
                }
                self.text.extend_from_slice(self.time.1.as_bytes());
            }
            Value::Text(text) => _ = self.put_text(text),
            Value::Item(text) => _ = self.put_text(text).put(b"]"),
            Value::True => _ = self.put(b"true"),
            Value::Number(digits) => _ = self.put(b"\"+").put(digits).put(b"\""),
            Value::Integer(integer) => _ = self.put(itoa::Buffer::new().format(integer).as_bytes()),
            Value::Address(address) => {
                let mut buffer = [0; 64];
                self.put(
                    crate::sip::Out::new(&mut buffer).put("\"").put_address(address).put("\"").written(),
                );
            }
        }
    }

    fn put_text(&mut self, text: &[u8]) -> &mut Self {
        if is_plain(text) {
            return self.put(b"\"").put(text).put(b"\"");
        }
        // Writing to memory cannot fail.
        let _ = serde_json::to_writer(&mut self.text, &String::from_utf8_lossy(text));
        self
    }

    fn end_line(&mut self) {
        if std::mem::take(&mut self.is_mid_line) {
            self.put(b"}\n").count += 1;
        }
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.text.extend_from_slice(bytes);
        self
    }
}

fn is_plain(text: &[u8]) -> bool {
    text.iter().fold(true, |all, &byte| all & matches!(byte, b' '..=b'~') & (byte != b'"') & (byte != b'\\'))
}
