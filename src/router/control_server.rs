//! The router's end of the control socket.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Command;
use super::control_client::{run_directory, short_path};

/// Clients are served one at a time, so one that stalls is soon dropped.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REQUEST_BYTES: u64 = 4096;

#[derive(Debug)]
pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl ControlSocket {
    pub fn bind(data: &Path) -> io::Result<Self> {
        let run = run_directory(data);
        fs::create_dir_all(&run)?;
        // Process ids repeat across containers. The final name comes only once the socket
        // listens, or a client would take it for a dead one and remove it.
        let unique = getrandom::u32().map_err(|error| io::Error::other(error.to_string()))?;
        let draft = PathBuf::from(format!("{}-{unique:08x}.new", std::process::id()));
        let listener = UnixListener::bind(short_path(&File::open(&run)?, &draft))?;
        listener.set_nonblocking(true)?;
        let (draft, path) = (run.join(&draft), run.join(draft.with_extension("socket")));
        fs::set_permissions(&draft, Permissions::from_mode(0o660))?;
        fs::rename(&draft, &path)?;
        Ok(Self { listener, path })
    }

    /// Takes the request of one waiting client, if there is one.
    pub fn accept(&self) -> io::Result<(Client, anyhow::Result<Command>)> {
        let (stream, _) = self.listener.accept()?;
        stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
        stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
        let mut request = String::new();
        BufReader::new((&stream).take(MAX_REQUEST_BYTES)).read_line(&mut request)?;
        let command = serde_json::from_str(&request).map_err(|_| {
            anyhow::anyhow!("the running router does not know this command; restart it after an upgrade")
        });
        Ok((Client(stream), command))
    }
}

#[derive(Debug)]
pub struct Client(UnixStream);

impl Client {
    /// Gives back the connection, for a command that has more to say.
    pub fn reply(mut self, reply: anyhow::Result<impl serde::Serialize>) -> io::Result<UnixStream> {
        let reply = reply.map_err(|error| format!("{error:#}"));
        self.0.write_all((serde_json::to_string(&reply)? + "\n").as_bytes()).map(|()| self.0)
    }
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
