//! OpenSSH's client, run for its `sftp` subsystem. It checks the server's key and logs in; nothing else of the
//! user's or the host's SSH settings applies.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::JoinHandle;

use anyhow::Context;

use super::inbox::FileServer;
use crate::remote::web::read_token;

/// Set when `ssh` runs Portway to ask for a password.
const PASSWORD_FILE_VARIABLE: &str = "PORTWAY_SSH_PASSWORD_FILE";
const MAX_COMPLAINT_BYTES: u64 = 16 << 10;

const OPTIONS: [&str; 8] = [
    "StrictHostKeyChecking=yes",
    "UpdateHostKeys=no",
    "IdentitiesOnly=yes",
    "IdentityAgent=none",
    "NumberOfPasswordPrompts=1",
    "ConnectTimeout=30",
    "ServerAliveInterval=15",
    "LogLevel=ERROR",
];

/// It ends the process when it is dropped.
pub struct Ssh {
    child: Child,
    complaint: Option<JoinHandle<String>>,
}

impl Ssh {
    /// With the stream that speaks SFTP.
    pub fn start(server: &FileServer) -> anyhow::Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = command_for(server)?;
        command
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs))
            .stderr(Stdio::piped());
        let mut ssh = Self {
            child: command.spawn().context("cannot run ssh; install openssh-client")?,
            complaint: None,
        };
        let errors = ssh.child.stderr.take().context("ssh has no standard error")?;
        let listen = move || {
            let mut text = Vec::new();
            let _ = errors.take(MAX_COMPLAINT_BYTES).read_to_end(&mut text);
            let text = String::from_utf8_lossy(&text);
            let lines: Vec<&str> =
                text.split(char::is_control).map(str::trim).filter(|line| !line.is_empty()).collect();
            lines[lines.len().saturating_sub(2)..].join(" ")
        };
        ssh.complaint = Some(std::thread::Builder::new().name("ssh".to_owned()).spawn(listen)?);
        Ok((ssh, ours))
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Ends it, and returns the last that it said, if it said anything.
    pub fn end(mut self) -> Option<String> {
        let complaint = self.complaint.take()?;
        drop(self);
        complaint.join().ok().filter(|text| !text.is_empty())
    }
}

impl Drop for Ssh {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn command_for(server: &FileServer) -> anyhow::Result<Command> {
    let mut command = Command::new("ssh");
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.args(["-F", "none", "-a", "-x", "-T"]).args(OPTIONS.iter().flat_map(|option| ["-o", option]));
    if let Some(path) = &server.known_hosts {
        command.args(["-o", &file_option("UserKnownHostsFile", path)?, "-o", "GlobalKnownHostsFile=none"]);
    }
    if let Some(path) = &server.key_file {
        command.args(["-o", &file_option("IdentityFile", path)?]);
    }
    match &server.password_file {
        // This way the password is in no argument and no variable. After an upgrade the path names the new binary.
        Some(path) => command
            .env("SSH_ASKPASS", std::env::current_exe()?.to_string_lossy().trim_end_matches(" (deleted)"))
            .env("SSH_ASKPASS_REQUIRE", "force")
            .env(PASSWORD_FILE_VARIABLE, std::path::absolute(path)?),
        None => command.args(["-o", "BatchMode=yes"]),
    };
    command.args(server.user().into_iter().flat_map(|user| ["-l".to_owned(), user]));
    command.args(server.url.port().into_iter().flat_map(|port| ["-p".to_owned(), port.to_string()]));
    command.args(["-s", "--", server.url.host_str().unwrap_or_default().trim_matches(['[', ']']), "sftp"]);
    Ok(command)
}

/// `ssh` splits a value at blanks, and expands `%`.
fn file_option(name: &str, path: &Path) -> anyhow::Result<String> {
    let path = std::path::absolute(path)?.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"");
    Ok(format!("{name}=\"{}\"", path.replace('%', "%%")))
}

pub fn check_files(server: &FileServer) -> anyhow::Result<()> {
    for path in server.key_file.iter().chain(&server.known_hosts) {
        File::open(path).with_context(|| format!("{}: cannot read it", path.display()))?;
    }
    server.password_file.iter().try_for_each(|path| read_token(path).map(drop))
}

/// If `ssh` has run this process to ask for a password or a key's passphrase, prints it, and returns how that went.
pub fn answer_ssh_prompt() -> Option<anyhow::Result<()>> {
    let path = std::env::var_os(PASSWORD_FILE_VARIABLE)?;
    Some(read_token(path.as_ref()).and_then(|password| Ok(writeln!(std::io::stdout(), "{password}")?)))
}
