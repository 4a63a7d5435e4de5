//! Brings the data directory up to the end of the log. Its position is in its newest manifest, so each entry is
//! adopted once, whoever else is doing the same and whenever a process dies.

use std::io::Write;
use std::sync::{Arc, PoisonError};

use anyhow::{Context, ensure};

use super::entry::{Entry, Files};
use super::log::Log;
use super::objects::Objects;
use super::{Fleet, Unreachable};
use crate::snapshot::{Snapshot, Table};
use crate::store::{Content, Manifest, Options, Proposal, StoreError};

/// The log does not lead on from this directory's table, and has no later one.
#[derive(Debug, thiserror::Error)]
#[error(
    "the fleet's log does not lead on from the table that this node has; if NATS has lost data, run \
     `portway fleet publish --current` on the node that is furthest on, with --force if the log is not empty"
)]
pub struct LogMismatch;

/// What a catch-up is given besides the log.
#[derive(Clone, Copy, Default)]
pub struct Following {
    /// As in [`Options`].
    pub checked_base: Option<u64>,
    pub keep_generations: Option<u32>,
    pub keep_seconds: Option<u64>,
}

impl Following {
    pub fn options(self) -> Options<'static> {
        let Self { checked_base, keep_generations, keep_seconds } = self;
        Options { checked_base, keep_generations, keep_seconds, ..Options::default() }
    }
}

pub(super) struct Follower<'a> {
    pub fleet: &'a Fleet,
    pub log: &'a Log<'a>,
    pub following: Following,
    /// Files that need not be fetched.
    pub local_files: &'a [Arc<Snapshot>],
}

impl Fleet {
    pub fn catch_up(&self, following: Following) -> anyhow::Result<()> {
        self.connected(|connection| {
            Follower { fleet: self, log: &Log::open(connection)?, following, local_files: &[] }.catch_up()
        })
    }
}

impl Follower<'_> {
    /// As far as the log went when it was opened.
    pub fn catch_up(&self) -> anyhow::Result<()> {
        let mut progress = self.fleet.progress.lock().unwrap_or_else(PoisonError::into_inner);
        let state = || {
            anyhow::Ok(Some((
                self.log.created(),
                self.log.end(),
                self.own()?.as_ref().map(Manifest::identity),
            )))
        };
        if progress.settled == state()? {
            return Ok(self.fleet.store.set_catching_up(false)?);
        }
        if progress.settled.is_none_or(|(created, ..)| created != self.log.created()) {
            self.log.connection.roster()?;
        }
        loop {
            let before = state()?;
            match self.apply_log() {
                // Another process has moved the directory on meanwhile.
                Err(error) if !error.is::<Unreachable>() && state()? != before => {}
                found => break found?,
            }
        }
        progress.settled = state()?;
        Ok(self.fleet.store.set_catching_up(false)?)
    }

    fn apply_log(&self) -> anyhow::Result<()> {
        let stopped = match self.own_sequence()?.map_or(Ok(false), |sequence| self.apply_after(sequence)) {
            Ok(true) => return Ok(()),
            stopped => stopped.err(),
        };
        let is_damaged = matches!(
            stopped.as_ref().and_then(|error| error.downcast_ref()),
            Some(StoreError::UnsoundCurrent(_))
        );
        // An entry that cannot be read or fetched can be skipped if a whole table comes after it.
        if self.restart_from_whole_table(is_damaged)? {
            Ok(())
        } else {
            stopped.map_or_else(|| self.check_log_is_unused(), Err)
        }
    }

    fn own(&self) -> anyhow::Result<Option<Manifest>> {
        Ok(self.fleet.store.newest_manifest()?)
    }

    /// Our sequence, unless the log has something else there.
    fn own_sequence(&self) -> anyhow::Result<Option<u64>> {
        let Some(own) = self.own()?.and_then(|own| own.position) else { return Ok(None) };
        let is_ours = match self.log.get(own.sequence) {
            Ok(Some(entry)) => entry.id == own.id,
            // It has been cut off; the next entry will say what it follows.
            Ok(None) => own.sequence <= self.log.last,
            Err(error) if error.is::<Unreachable>() => return Err(error),
            Err(_) => false,
        };
        Ok(is_ours.then_some(own.sequence))
    }

    /// False if it comes to a gap.
    fn apply_after(&self, sequence: u64) -> anyhow::Result<bool> {
        let mut next = sequence + 1;
        while next <= self.log.last {
            let (Some(entry), Some(own)) = (self.log.get(next)?, self.own()?) else { return Ok(false) };
            let is_had = own.position.is_some_and(|own| own.sequence >= next);
            let follows = entry.heading.follows == Some(own.identity());
            if is_had
                || entry.restates.is_some()
                || !entry.is_whole() && entry.generation() <= own.event.generation
            {
                next += 1;
            } else if follows || entry.is_whole() {
                self.adopt(entry, Some(&own))?;
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// From the latest whole table. False if there is none, or it would take this node back in time.
    fn restart_from_whole_table(&self, is_damaged: bool) -> anyhow::Result<bool> {
        let (Some(whole), own) = (self.log.last_whole()?, self.own()?) else { return Ok(false) };
        let is_later = |own: &Manifest| {
            whole.id != own.identity()
                && (whole.heading.event.time, whole.generation()) >= (own.event.time, own.event.generation)
        };
        if !is_damaged && own.as_ref().is_some_and(|own| own.position.is_some() && !is_later(own)) {
            return Ok(false);
        }
        let sequence = whole.position().sequence;
        self.fleet.store.set_catching_up(true)?;
        self.adopt(whole, own.as_ref())?;
        self.apply_after(sequence)
    }

    fn check_log_is_unused(&self) -> anyhow::Result<()> {
        let has_yet_to_begin = self.log.last == 0 && self.own()?.is_none_or(|own| own.position.is_none());
        if has_yet_to_begin { Ok(()) } else { Err(LogMismatch.into()) }
    }

    /// It does nothing if another process has moved the directory on from `own`.
    fn adopt(&self, entry: Entry, own: Option<&Manifest>) -> anyhow::Result<()> {
        let fetch = |id| {
            self.fetch(&entry, id).with_context(|| format!("cannot take generation {}", entry.generation()))
        };
        let content = match entry.files {
            Files::Patch(id) => Content::Patch(fetch(id)?),
            Files::Whole { base, overlay } => {
                Content::Whole(Table { base: fetch(base)?, overlay: overlay.map(fetch).transpose()? })
            }
        };
        let is_next = own.is_some_and(|own| entry.heading.follows == Some(own.identity()));
        let place = (entry.position(), if is_next { &[] } else { &entry.past[..] });
        let proposal = Proposal { heading: entry.heading.clone(), content };
        self.fleet.store.adopt(proposal, place, own.map(Manifest::identity), &self.following.options())?;
        Ok(())
    }

    fn fetch(&self, entry: &Entry, id: u64) -> anyhow::Result<Arc<Snapshot>> {
        let store = &self.fleet.store;
        if let Some(known) =
            self.local_files.iter().find(|file| file.id() == id).cloned().or_else(|| store.sound_snapshot(id))
        {
            return Ok(known);
        }
        let mut file = store.scratch_file()?;
        if entry.inline.is_empty() {
            let object = entry.objects.iter().find(|object| object.file == id);
            Objects::open(self.log.connection)?.get(object.context("its entry names no object")?, &file)?;
        } else {
            file.write_all(&entry.inline)?;
        }
        let snapshot = Snapshot::map(&file)?;
        ensure!(snapshot.id() == id, "its file is not the one that its entry names");
        snapshot.check()?;
        Ok(Arc::new(snapshot))
    }
}
