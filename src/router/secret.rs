//! The router's secret key, kept in the data directory so that it outlives a restart.

use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use crate::engine::Secret;

const FILE_NAME: &str = "secret.key";

/// The stored key, or if none can be stored, one that lasts until the restart.
pub fn load_or_improvise(data: &Path) -> io::Result<Secret> {
    load_or_create(data).or_else(|error| {
        tracing::warn!(
            "cannot keep a secret key in {}: {error}; using one that lasts until the restart",
            data.display()
        );
        random()
    })
}

/// Reads the key, or makes one if there is none.
fn load_or_create(data: &Path) -> io::Result<Secret> {
    let path = data.join(FILE_NAME);
    if !path.exists() {
        let mut draft = tempfile::Builder::new().prefix(".secret").tempfile_in(data)?;
        writeln!(draft, "{:032x}", u128::from_be_bytes(random()?.0))?;
        draft.as_file().sync_all()?;
        match draft.persist_noclobber(&path) {
            // Another router on this directory was quicker.
            Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => return Err(lost.error),
            _ => {}
        }
    }
    let mut text = String::new();
    std::fs::File::open(&path)?.take(256).read_to_string(&mut text)?;
    let key = u128::from_str_radix(text.trim(), 16).ok().filter(|_| text.trim().len() == 32);
    key.map(|key| Secret(key.to_be_bytes()))
        .ok_or_else(|| io::Error::other(format!("{FILE_NAME} must hold 32 hex digits")))
}

fn random() -> io::Result<Secret> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(Secret(key))
}
