//! The new files of one folder on an SFTP server.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use russh_sftp::client::error::Error;
use russh_sftp::client::{Config, RawSftpSession, SftpSession};
use russh_sftp::protocol::{FileAttributes, StatusCode};
use tokio::io::AsyncReadExt;

use super::inbox::{FileServer, Inbox, MAX_SILENCE, Offer, folder_and_pattern, is_safe_name};
use super::ssh::Ssh;

const MAX_LISTED: usize = 100_000;
/// A file that changes within this time is still being uploaded. SFTP's times are in whole seconds.
const SETTLE_FOR: Duration = Duration::from_secs(2);
/// What uploaders add to a name until the file is whole.
const UNFINISHED: [&str; 5] = [".part", ".partial", ".filepart", ".tmp", ".temp"];

pub async fn fetch(server: &FileServer, inbox: &mut dyn Inbox) -> anyhow::Result<()> {
    let (folder, pattern) = folder_and_pattern(&server.url).map_err(|reason| anyhow!(reason))?;
    let offers = over_ssh(server, async |stream| {
        list(RawSftpSession::new_with_config(stream, config()), &folder, &pattern).await
    });
    let wanted = inbox.choose(offers.await?);
    if wanted.is_empty() {
        return Ok(());
    }
    tokio::time::sleep(SETTLE_FOR).await;
    over_ssh(server, async |stream| {
        let session = SftpSession::new_with_config(stream, config()).await?;
        for offer in wanted {
            let path = format!("{folder}{}", offer.name);
            // The files after it must wait too.
            if !download(&session, &path, &offer, inbox).await.with_context(|| format!("{:?}", offer.name))? {
                break;
            }
        }
        Ok(())
    })
    .await
}

fn config() -> Config {
    Config { request_timeout_secs: MAX_SILENCE.as_secs(), ..Config::default() }
}

/// A failure is told in `ssh`'s words if it has any, since those name the cause.
async fn over_ssh<T>(
    server: &FileServer,
    work: impl AsyncFnOnce(tokio::net::UnixStream) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let (mut ssh, stream) = Ssh::start(server)?;
    stream.set_nonblocking(true)?;
    let ended = async {
        while !ssh.has_ended() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let result = tokio::select! {
        biased;
        result = work(tokio::net::UnixStream::from_std(stream)?) => result,
        () = ended => Err(anyhow!("the connection has ended")),
    };
    result.map_err(|error| ssh.end().map_or(error, |complaint| anyhow!("ssh says: {complaint}")))
}

/// By single requests, since the crate's own listing has no limit.
async fn list(session: RawSftpSession, folder: &str, pattern: &glob::Pattern) -> anyhow::Result<Vec<Offer>> {
    session.init().await?;
    let cannot_list = || format!("cannot list {folder:?}");
    let (handle, mut offers, mut listed) =
        (session.opendir(folder).await.with_context(cannot_list)?.handle, Vec::new(), 0);
    loop {
        let files = match session.readdir(&*handle).await {
            Err(Error::Status(status)) if status.status_code == StatusCode::Eof => return Ok(offers),
            names => names.with_context(cannot_list)?.files,
        };
        listed += files.len().max(1);
        ensure!(listed <= MAX_LISTED, "{folder:?} has more than the limit of {MAX_LISTED} files");
        for file in files {
            let name = file.filename;
            if !pattern.matches(&name)
                || !is_safe_name(&name)
                || UNFINISHED.iter().any(|end| name.ends_with(end))
            {
                continue;
            }
            // A listing describes a link, and not the file that it leads to.
            let found = match file.attrs.file_type().is_symlink() {
                true => session.stat(format!("{folder}{name}")).await.ok().map(|found| found.attrs),
                false => Some(file.attrs),
            };
            offers.extend(
                found.filter(|found| !found.file_type().is_dir()).map(|found| offer_of(name, &found)),
            );
        }
    }
}

fn offer_of(name: String, found: &FileAttributes) -> Offer {
    let version =
        found.size.zip(found.mtime).map(|(size, time)| format!("{size} {time}")).unwrap_or_default();
    Offer { name, version, modified: found.mtime.unwrap_or(0).into() }
}

/// False if the file is still changing.
async fn download(
    session: &SftpSession,
    path: &str,
    offer: &Offer,
    inbox: &mut dyn Inbox,
) -> anyhow::Result<bool> {
    let unchanged = async || {
        let found = session.metadata(path).await?;
        anyhow::Ok((offer_of(offer.name.clone(), &found) == *offer).then_some(found))
    };
    if unchanged().await?.is_none() {
        return Ok(false);
    }
    let (mut file, mut buffer, mut received) = (session.open(path).await?, vec![0; 256 << 10], 0);
    inbox.begin()?;
    while let length @ 1.. = file.read(&mut buffer).await? {
        inbox.write(&buffer[..length])?;
        received += length as u64;
    }
    let Some(found) = unchanged().await? else { return Ok(false) };
    ensure!(
        found.size.is_none_or(|size| size == received),
        "the download is cut short, after {received} bytes"
    );
    inbox.finish(offer)?;
    Ok(true)
}
