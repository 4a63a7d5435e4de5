//! Finds the routers that serve a data directory, and asks them things.
//!
//! Each has a socket in `run/`. A request is one line of JSON, and so is its reply.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Long enough to check and fault in the largest table from a slow disk.
const REPLY_WITHIN: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Make the newest generation live, and reply with its number.
    Refresh,
    /// Reply with the id of the live base, which has been checked.
    LiveBase,
    /// Read the configuration again, and reply with its warnings.
    Reload,
    Status,
    /// After the reply, a line for each message about numbers with this prefix.
    Trace(Option<String>),
}

pub type Connection = BufReader<UnixStream>;

#[derive(Debug)]
pub struct Routers {
    run: PathBuf,
}

impl Routers {
    pub fn of(data: &Path) -> Self {
        Self { run: run_directory(data) }
    }

    /// The reply of each running router; none if there is none.
    pub fn ask<T: DeserializeOwned>(&self, command: Command) -> anyhow::Result<Vec<T>> {
        Ok(self.ask_and_listen(&command)?.into_iter().map(|(reply, _)| reply).collect())
    }

    /// [`Self::ask`], with the connection that each router may say more on.
    pub fn ask_and_listen<T: DeserializeOwned>(
        &self,
        command: &Command,
    ) -> anyhow::Result<Vec<(T, Connection)>> {
        let run = match File::open(&self.run) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(Vec::new());
            }
            run => run.with_context(|| self.run.display().to_string())?,
        };
        let mut replies = Vec::new();
        for entry in std::fs::read_dir(&self.run)? {
            let name = entry?.file_name();
            let path = self.run.join(&name);
            if path.extension().is_none_or(|extension| extension != "socket") {
                continue;
            }
            match UnixStream::connect(short_path(&run, name.as_ref()))
                .and_then(|stream| exchange(stream, command))
            {
                Ok(reply) => replies.push(reply),
                // Left by a router that was killed, or came along when the directory was copied.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    drop(std::fs::remove_file(&path))
                }
                // It has stopped just now, and reads the directory afresh if it starts again.
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::NotFound
                            | ErrorKind::UnexpectedEof
                            | ErrorKind::ConnectionReset
                            | ErrorKind::BrokenPipe
                    ) => {}
                Err(error) => {
                    replies.push(Err(format!("cannot reach the router at {}: {error}", path.display())))
                }
            }
        }
        replies.into_iter().collect::<Result<_, String>>().map_err(|reason| anyhow!(reason))
    }
}

fn exchange<T: DeserializeOwned>(
    mut stream: UnixStream,
    command: &Command,
) -> io::Result<Result<(T, Connection), String>> {
    stream.set_read_timeout(Some(REPLY_WITHIN))?;
    writeln!(stream, "{}", serde_json::to_string(command)?)?;
    let (mut connection, mut reply) = (BufReader::new(stream), String::new());
    (&mut connection).take(MAX_REPLY_BYTES).read_line(&mut reply)?;
    connection.get_ref().set_read_timeout(None)?;
    Ok(serde_json::from_str::<Result<T, String>>(&reply)?.map(|reply| (reply, connection)))
}

pub(super) fn run_directory(data: &Path) -> PathBuf {
    data.join("run")
}

/// A socket's path is limited to 107 bytes, and a data directory's is not.
pub(super) fn short_path(directory: &File, name: &Path) -> PathBuf {
    Path::new("/proc/self/fd").join(directory.as_raw_fd().to_string()).join(name)
}
