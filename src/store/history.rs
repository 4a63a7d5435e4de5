//! The record of past changes, and the removal of old generations. A generation's
//! event moves to `history.jsonl` when its manifest and files are removed.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use super::directory::list;
use super::draft::write_whole;
use super::error::At;
use super::{Event, MAX_KEPT_GENERATIONS, Manifest, Receipt, Store, StoreError};

/// Past this size the older half of the log is dropped.
const MAX_LOG_BYTES: u64 = 8 << 20;

impl Store {
    /// Every remembered event, oldest first, with whether its generation is still kept.
    pub fn history(&self) -> Result<Vec<(Event, bool)>, StoreError> {
        // Manifests first: an event is logged before its manifest goes, so none falls between the reads.
        let mut events = BTreeMap::new();
        for generation in self.generations()? {
            if let Ok(manifest) = self.manifest(generation) {
                events.insert(generation, (manifest.event, true));
            }
        }
        for line in self.read_log()?.split(|&byte| byte == b'\n') {
            // A crash can leave half a line; its manifest then stayed, and was logged again later.
            if let Ok(event) = serde_json::from_slice::<Event>(line) {
                events.entry(event.generation).or_insert((event, false));
            }
        }
        Ok(events.into_values().collect())
    }

    /// The change that this request has made already, if history remembers one.
    pub fn made_for(&self, receipt: &Receipt) -> Result<Option<Event>, StoreError> {
        let mut events = self.events_with(&receipt.key)?.into_iter();
        match events.find(|event| event.receipt.as_ref().is_some_and(|own| own.key == receipt.key)) {
            Some(event) if event.receipt.as_ref() != Some(receipt) => {
                Err(StoreError::KeyReused { key: receipt.key.clone(), generation: event.generation })
            }
            found => Ok(found),
        }
    }

    /// The change that a file in `incoming/` has made already, by the id of its arrival.
    pub fn made_from(&self, arrival: &str) -> Result<Option<Event>, StoreError> {
        let is_its = |event: &Event| event.files.iter().any(|file| file.arrival.as_deref() == Some(arrival));
        Ok(self.events_with(arrival)?.into_iter().find(is_its))
    }

    /// Those that hold a certain text. Parsing every manifest and the whole log would take longer than a change does.
    fn events_with(&self, text: &str) -> Result<Vec<Event>, StoreError> {
        let spelled = serde_json::Value::from(text).to_string();
        let finder = memchr::memmem::Finder::new(&spelled);
        let has_it =
            |kept: &u64| fs::read(self.manifest_path(*kept)).is_ok_and(|text| finder.find(&text).is_some());
        let kept = self.generations()?.into_iter().filter(has_it);
        let kept: Vec<Event> = kept.filter_map(|kept| Some(self.manifest(kept).ok()?.event)).collect();
        let log = self.read_log()?;
        let logged = log.split(|&byte| byte == b'\n').filter(|line| finder.find(line).is_some());
        Ok(kept.into_iter().chain(logged.filter_map(|line| serde_json::from_slice(line).ok())).collect())
    }

    /// Removes the generations that the newest manifest does not have kept, and each file that no other needs.
    /// The caller holds the writer lock.
    pub(super) fn prune(&self, newest: &Manifest) -> Result<(), StoreError> {
        let generations = self.generations()?;
        let beyond = |count: u32| generations.len().saturating_sub(count.max(1) as usize);
        let mut expired = beyond(newest.keep_generations);
        if newest.keep_seconds > 0 {
            let since = newest.event.time.as_second().saturating_sub_unsigned(newest.keep_seconds);
            let is_older =
                |&next: &u64| self.manifest(next).is_ok_and(|next| next.event.time.as_second() < since);
            let replaced_earlier = generations.get(1..=expired).unwrap_or_default().partition_point(is_older);
            expired = replaced_earlier.max(beyond(MAX_KEPT_GENERATIONS));
            // What follows reads every manifest, so where there are many it waits until it is worth while.
            if expired < generations.len() / 64 {
                return Ok(());
            }
        }
        let (old, kept) = generations.split_at(expired);
        let events: Vec<Event> = old.iter().filter_map(|&old| Some(self.manifest(old).ok()?.event)).collect();
        if !events.is_empty() {
            self.append_to_log(&events)?;
        }
        for path in old.iter().map(|&old| self.manifest_path(old)) {
            fs::remove_file(&path).at(&path)?;
        }

        let mut needed = HashSet::new();
        for &generation in kept {
            match self.manifest(generation) {
                Ok(manifest) => {
                    let ids =
                        manifest.all_files().flat_map(|files| files.overlay.into_iter().chain([files.base]));
                    needed.extend(ids.map(|id| self.snapshot_path(id)));
                }
                Err(StoreError::DamagedManifest { .. }) => {}
                // It may be readable again later, and its files must then be there.
                Err(error) => return Err(error),
            }
        }
        for path in list(&self.tables())?.iter().map(|name| self.tables().join(name)) {
            if path.extension().is_some_and(|extension| extension == "snapshot") && !needed.contains(&path) {
                fs::remove_file(&path).at(&path)?;
            }
        }
        Ok(())
    }

    pub(super) fn append_to_log(&self, events: &[Event]) -> Result<(), StoreError> {
        let path = self.log_path();
        let mut lines = Vec::new();
        for event in events {
            // Starting with the line end also closes any half line that a crash left.
            lines.push(b'\n');
            serde_json::to_writer(&mut lines, event).map_err(io::Error::other).at(&path)?;
        }
        let log = File::options().append(true).create(true).open(&path);
        match log.and_then(|log| Ok((log.metadata()?.len(), log))) {
            Ok((length, mut log)) if length < MAX_LOG_BYTES => {
                log.write_all(&lines).and_then(|()| log.sync_data()).at(&path)
            }
            Err(error) if error.kind() != ErrorKind::PermissionDenied => Err(error).at(&path),
            // Too long, or another user's file: write it anew.
            _ => {
                let old = self.read_log()?;
                let surplus = if (old.len() as u64) < MAX_LOG_BYTES { 0 } else { old.len() / 2 };
                write_whole(&path, &[&old[surplus..], &lines].concat())?;
                fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o644)).at(&path)
            }
        }
    }

    fn read_log(&self) -> Result<Vec<u8>, StoreError> {
        match fs::read(self.log_path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            read => read.at(&self.log_path()),
        }
    }

    pub(super) fn log_path(&self) -> PathBuf {
        self.root().join("history.jsonl")
    }
}
