//! Brings the data directory up to the end of the log. Its position is in its newest manifest, so each entry is
//! adopted once, whoever else is doing the same and whenever a process dies.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};

use super::entry::{Entry, Files};
use super::log::Log;
use super::objects::Objects;
use super::{Fleet, Unreachable};
use crate::snapshot::{Snapshot, Table};
use crate::store::{Content, Manifest, Options, Place, Proposal, StoreError, Succession};

/// The log does not lead on from this directory's table, and has no later one.
#[derive(Debug, thiserror::Error)]
#[error(
    "the fleet's log does not lead on from the table that this node has; if NATS has lost data, run \
     `portway fleet publish --current` on the node that is furthest on, with --force if the log is not empty; \
     or give this node's table up with `portway fleet rejoin`"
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
    /// The directory's table is about to be forced on the fleet, so no other force may replace it first.
    pub keeps_own_table: bool,
}

/// Where the log has the directory's position.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Foothold {
    At(u64),
    /// That part has been trimmed, if this is the same log.
    Trimmed(u64),
    /// The log has something else there, or ends before it.
    Lost,
    /// The directory has no position, or the entry there cannot be read.
    Unknown,
}

impl Fleet {
    pub fn catch_up(&self, following: Following) -> anyhow::Result<()> {
        self.with_follower(following, |follower| follower.catch_up())
    }

    /// Takes the fleet's table, whatever this node's own has. It does nothing for a node that can follow the log.
    pub fn rejoin(&self, following: Following) -> anyhow::Result<()> {
        self.with_follower(following, |follower| match follower.catch_up() {
            Err(error) if error.is::<LogMismatch>() => {
                let whole = follower.log.last_whole()?.context("the fleet's log has no table to take")?;
                follower.start_from(whole, follower.own()?.as_ref(), true)?;
                follower.catch_up()
            }
            caught_up => caught_up,
        })
    }

    fn with_follower(
        &self,
        following: Following,
        work: impl FnOnce(&Follower) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.connected(|connection| {
            let log = &Log::open(connection)?;
            self.replicas.store(log.replicas(), Relaxed);
            work(&Follower { fleet: self, log, following, local_files: &[], keeps_own_table: false })
        })
    }
}

impl Follower<'_> {
    /// As far as the log went when it was opened.
    pub fn catch_up(&self) -> anyhow::Result<()> {
        let mut progress = self.fleet.progress.lock();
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
        let foothold = self.foothold()?;
        if let Foothold::Trimmed(_) = foothold
            && let Some((whole, own)) = self.log.last_whole()?.zip(self.own()?)
            && self.succession(&whole, &own) == Succession::WouldLose
        {
            return Err(refusal(&whole, &own));
        }
        let stopped = match foothold {
            Foothold::At(sequence) | Foothold::Trimmed(sequence) => match self.apply_after(sequence) {
                Ok(true) => return Ok(()),
                stopped => stopped.err(),
            },
            _ => None,
        };
        let is_damaged = matches!(
            stopped.as_ref().and_then(|error| error.downcast_ref()),
            Some(StoreError::UnsoundCurrent(_))
        );
        // An entry that cannot be read or fetched can be skipped if a whole table comes after it.
        if self.restart_from_whole_table(foothold, is_damaged)? {
            Ok(())
        } else {
            stopped.map_or_else(|| self.check_log_is_unused(), Err)
        }
    }

    fn own(&self) -> anyhow::Result<Option<Manifest>> {
        Ok(self.fleet.store.newest_manifest()?)
    }

    fn foothold(&self) -> anyhow::Result<Foothold> {
        let Some((own, manifest)) = self.own()?.and_then(|own| own.position.zip(Some(own))) else {
            return Ok(Foothold::Unknown);
        };
        Ok(match self.log.get(own.sequence) {
            Ok(Some(entry)) if entry.id == own.id => Foothold::At(own.sequence),
            Ok(Some(entry)) if entry.lineage.as_ref() == Some(&manifest.lineage) => {
                self.fleet.store.mark_as_forked()?;
                Foothold::Lost
            }
            Ok(None) if own.sequence <= self.log.last => Foothold::Trimmed(own.sequence),
            Ok(_) => Foothold::Lost,
            Err(error) if error.is::<Unreachable>() => return Err(error),
            Err(_) => Foothold::Unknown,
        })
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
                self.adopt(entry, Some(&own), false)?;
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// From the latest whole table. False if there is none, or this node has come further.
    fn restart_from_whole_table(&self, foothold: Foothold, is_damaged: bool) -> anyhow::Result<bool> {
        let (Some(whole), own) = (self.log.last_whole()?, self.own()?) else { return Ok(false) };
        if let Some(own) = own.as_ref().filter(|_| !is_damaged) {
            let has_joined = own.position.is_some();
            if self.succession(&whole, own) == Succession::WouldLose {
                return Err(refusal(&whole, own));
            } else if self.keeps_own_table && !has_joined {
                return Ok(false);
            }
            let is_later = match &whole.lineage {
                Some(theirs)
                    if self.fleet.store.holding(own).lineage_beside(theirs).as_ref() != Some(theirs) =>
                {
                    true
                }
                // If the log has lost its tail and gone on, it lacks what we took from that tail.
                Some(_) => whole.generation() > own.event.generation && foothold != Foothold::Lost,
                None => {
                    (whole.heading.event.time, whole.generation()) >= (own.event.time, own.event.generation)
                }
            };
            if has_joined && !(is_later && whole.id != own.identity()) {
                return Ok(false);
            }
        }
        self.start_from(whole, own.as_ref(), false)
    }

    fn start_from(&self, whole: Entry, own: Option<&Manifest>, gives_up: bool) -> anyhow::Result<bool> {
        let sequence = whole.position().sequence;
        self.check_may_replace(&whole, own)?;
        self.fleet.store.set_catching_up(true)?;
        self.adopt(whole, own, gives_up)?;
        self.apply_after(sequence)
    }

    fn succession(&self, whole: &Entry, own: &Manifest) -> Succession {
        let is_next = own.position.is_some() && whole.heading.follows == Some(own.identity());
        let Some(lineage) = whole.lineage.as_ref().filter(|_| !is_next) else { return Succession::Continues };
        let mut holding = self.fleet.store.holding(own);
        let namesakes = || whole.past.iter().filter(|event| event.generation == own.event.generation);
        holding.is_forked |=
            namesakes().next().is_some() && namesakes().all(|event| event.receipt != own.event.receipt);
        holding.succession(lineage, whole.heading.census.rows)
    }

    /// Returns whether the entry undoes changes that the directory has.
    fn check_may_replace(&self, entry: &Entry, own: Option<&Manifest>) -> anyhow::Result<bool> {
        let undoes =
            entry.is_whole() && own.is_some_and(|own| self.succession(entry, own) != Succession::Continues);
        if undoes && self.keeps_own_table { Err(LogMismatch.into()) } else { Ok(undoes) }
    }

    fn check_log_is_unused(&self) -> anyhow::Result<()> {
        let has_yet_to_begin = self.log.last == 0 && self.own()?.is_none_or(|own| own.position.is_none());
        if has_yet_to_begin { Ok(()) } else { Err(LogMismatch.into()) }
    }

    /// It does nothing if another process has moved the directory on from `own`.
    fn adopt(&self, entry: Entry, own: Option<&Manifest>, gives_up: bool) -> anyhow::Result<()> {
        let undoes_changes = self.check_may_replace(&entry, own)? || gives_up;
        let fetch = |id| {
            self.fetch(&entry, id).with_context(|| format!("cannot take generation {}", entry.generation()))
        };
        let lists = entry.lists.iter().map(|(name, files)| (Some(name.clone()), *files));
        let content = entry.files.map(|files| (None, files)).into_iter().chain(lists).map(|(list, files)| {
            let content = match files {
                Files::Patch(id) => Content::Patch(fetch(id)?),
                Files::Whole { base, overlay } => {
                    Content::Whole(Table { base: fetch(base)?, overlay: overlay.map(fetch).transpose()? })
                }
            };
            anyhow::Ok((list, content))
        });
        let content = content.collect::<Result<_, _>>()?;
        let is_next = own.is_some_and(|own| entry.heading.follows == Some(own.identity()));
        let (lineage, past) = (entry.lineage.as_ref(), if is_next { &[] } else { &entry.past[..] });
        let place = Place { position: entry.position(), lineage, past, undoes_changes };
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
            Objects::open(self.log)?.get(object.context("its entry names no object")?, &file)?;
        } else {
            file.write_all(&entry.inline)?;
        }
        let snapshot = Snapshot::map(&file)?;
        ensure!(snapshot.id() == id, "its file is not the one that its entry names");
        snapshot.check()?;
        Ok(Arc::new(snapshot))
    }
}

fn refusal(whole: &Entry, own: &Manifest) -> anyhow::Error {
    anyhow::Error::new(LogMismatch).context(format!(
        "this node keeps its generation {}, with {} rows, since it has ports that the fleet's generation {}, with {} rows, \
         was not made from",
        own.event.generation,
        own.census.rows,
        whole.generation(),
        whole.heading.census.rows
    ))
}
