//! The orders of a data directory: a file for each in `orders/`, replaced whole and synced.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::order::StoredOrder;
use crate::store::create_durably;

const FORMAT: u64 = 1;
const MAX_FILE_BYTES: u64 = 64 << 10;
/// Beyond this the oldest that are not open are removed.
pub const MAX_ORDERS: usize = 50_000;

#[derive(Debug)]
pub struct OrderStore {
    path: PathBuf,
    /// Locked, so that no other router sends these orders too.
    directory: File,
    /// By id, which is by age.
    all: BTreeMap<String, StoredOrder>,
}

impl OrderStore {
    pub fn path_in(data: &Path) -> PathBuf {
        data.join("orders")
    }

    /// Fails on a file that it cannot read, since going on would forget an order.
    pub fn open(data: &Path) -> anyhow::Result<Self> {
        let path = Self::path_in(data);
        let at = || path.display().to_string();
        let directory = create_durably(&path).and_then(|()| File::open(&path)).with_context(at)?;
        directory.try_lock().map_err(|_| anyhow!("{}: another router has these orders", at()))?;
        let mut all = BTreeMap::new();
        for entry in fs::read_dir(&path).with_context(at)? {
            let file = entry.with_context(at)?.path();
            if file.extension().is_some_and(|extension| extension == "json") {
                let entry = read(&file).with_context(|| format!("cannot use {}", file.display()))?;
                all.insert(entry.order.id.clone(), entry);
            }
        }
        Ok(Self { path, directory, all })
    }

    pub fn get(&self, id: &str) -> Option<&StoredOrder> {
        self.all.get(id)
    }

    /// Oldest first.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = &StoredOrder> {
        self.all.values()
    }

    pub fn save(&mut self, entry: StoredOrder) -> anyhow::Result<()> {
        let (draft, file) = (self.path.join("draft.tmp"), self.file_of(&entry.order.id));
        let mut stored = json!(entry);
        stored["format"] = FORMAT.into();
        let write = || {
            use std::os::unix::fs::OpenOptionsExt;
            // It may hold a subscriber's PIN.
            let mut written =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            written.write_all(format!("{stored:#}\n").as_bytes())?;
            written.sync_all()?;
            fs::rename(&draft, &file)
        };
        write().with_context(|| file.display().to_string())?;
        // A restart may find it now, whatever the sync says.
        self.all.insert(entry.order.id.clone(), entry);
        self.directory.sync_all().with_context(|| self.path.display().to_string())
    }

    /// In memory only, since an error is not worth a write to disk.
    pub fn note_error(&mut self, id: &str, error: String) {
        self.all.get_mut(id).into_iter().for_each(|entry| entry.order.error = Some(error.clone()));
    }

    pub fn make_room(&mut self, now: Timestamp) -> anyhow::Result<()> {
        while self.all.len() >= MAX_ORDERS {
            let oldest = self.all().find(|entry| !entry.is_open(now)).map(|entry| entry.order.id.clone());
            let oldest =
                oldest.with_context(|| format!("{MAX_ORDERS} orders are open, which is the limit"))?;
            let file = self.file_of(&oldest);
            fs::remove_file(&file).with_context(|| file.display().to_string())?;
            self.all.remove(&oldest);
        }
        Ok(())
    }

    fn file_of(&self, id: &str) -> PathBuf {
        self.path.join(format!("{id}.json"))
    }
}

fn read(file: &Path) -> anyhow::Result<StoredOrder> {
    let mut bytes = Vec::new();
    File::open(file)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    let stored: Value = serde_json::from_slice(&bytes).context("it is damaged")?;
    let format = stored["format"].as_u64().context("it is not a Portway order")?;
    ensure!(
        format <= FORMAT,
        "it has format version {format}, which is newer than this Portway; upgrade Portway"
    );
    let entry: StoredOrder = serde_json::from_value(stored).context("it is damaged")?;
    ensure!(
        file.file_stem().is_some_and(|stem| *stem == *entry.order.id),
        "it holds order {:?}",
        entry.order.id
    );
    Ok(entry)
}
