//! Appends a change to the log, once, however often that has to be tried.

use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};

use super::entry::{Entry, Files, Object, random};
use super::follow::{Follower, Following};
use super::log::Log;
use super::losses::{Candidate, Loss, describe_losses, least_counts};
use super::objects::Objects;
use super::{Fleet, LogMismatch, Unreachable};
use crate::snapshot::Snapshot;
use crate::store::{
    Commit, Content, Event, EventKind, GenerationHeader, Lineage, Manifest, Proposal, Receipt, Run,
    refuse_shrinking,
};

/// Long enough for NATS to choose a new leader. The time that a table takes to build or store does not count.
const KEEP_TRYING_FOR: Duration = Duration::from_secs(20);
/// A patch takes its time from the generation before it if that is later, which must then not be by much.
const MAX_CLOCK_SKEW_SECONDS: i64 = 300;
const MAX_PAST_EVENTS: usize = 1000;
const NO_TABLE_YET: &str = "the fleet has no table yet; publish a node's with `portway fleet publish --current`, or a file with --full";

pub struct Publication<'a> {
    /// It is how a retry finds that the change is in the log already.
    pub receipt: Receipt,
    /// Count the latest generation as this change if it has the same fingerprint, whatever its key.
    pub may_repeat_the_latest: bool,
    /// Replace the fleet's table, whatever the nodes lose by it.
    pub force: bool,
    /// The change is this node's table as it stands.
    pub is_own_table: bool,
    pub following: Following,
    /// Works the change out against the data directory. It is called again if another change comes first.
    pub propose: &'a mut dyn FnMut() -> anyhow::Result<Proposal>,
}

#[derive(Default)]
struct Attempts {
    proposal: Option<Proposal>,
    stored: Vec<Object>,
    /// Whether the log may have it.
    has_sent: bool,
    losses: Vec<Loss>,
    failing_since: Option<Instant>,
}

impl Fleet {
    /// Returns once the change is in the log, and in this node's directory. Only a forced one has losses.
    pub fn publish(&self, mut publication: Publication) -> anyhow::Result<(Commit, Vec<Loss>)> {
        let _turn = self.publishing.lock().unwrap_or_else(PoisonError::into_inner);
        let mut attempts = Attempts::default();
        loop {
            let failure = match self.connected(|connection| {
                self.attempt(&Log::open(connection)?, &mut publication, &mut attempts)
            }) {
                Ok(Some(event)) => {
                    let commit = Commit { event, is_replay: !attempts.has_sent, cleanup_error: None };
                    return Ok((commit, attempts.losses));
                }
                Ok(None) => None,
                Err(error) => Some(error),
            };
            let has_time =
                attempts.failing_since.get_or_insert_with(Instant::now).elapsed() < KEEP_TRYING_FOR;
            match failure {
                None if has_time => {}
                Some(error) if has_time && error.is::<Unreachable>() => {
                    std::thread::sleep(Duration::from_millis(200))
                }
                failure => {
                    let error = failure.unwrap_or_else(|| {
                        Unreachable::error("append to the log", "other changes keep coming first")
                    });
                    let key = &publication.receipt.key;
                    return Err(match attempts.has_sent {
                        true => error.context(format!(
                            "the change may be published or not; repeat it with the key {key:?}"
                        )),
                        false => error,
                    });
                }
            }
        }
    }

    /// The change's event, once this node has adopted it. `None` calls for another attempt.
    fn attempt(
        &self,
        log: &Log,
        publication: &mut Publication,
        attempts: &mut Attempts,
    ) -> anyhow::Result<Option<Event>> {
        let local_files =
            attempts.proposal.iter().flat_map(|proposal| files_of(&proposal.content)).collect::<Vec<_>>();
        let keeps_own_table = publication.force && publication.is_own_table && !attempts.has_sent;
        let (following, local_files) = (publication.following, &local_files[..]);
        let follower = Follower { fleet: self, log, following, local_files, keeps_own_table };
        let mismatch = match follower.catch_up() {
            Err(error) if !error.is::<Unreachable>() && (error.is::<LogMismatch>() || publication.force) => {
                Some(error)
            }
            caught_up => caught_up.map(|()| None)?,
        };
        // Its key cannot be looked for, and to append again might undo the changes of others.
        let mismatch = match mismatch {
            Some(error) if attempts.has_sent => return Err(error),
            mismatch => mismatch,
        };
        let own = self.store.newest_manifest()?;
        let is_the_same = |event: &Event| {
            event.receipt.as_ref().is_some_and(|own| own.fingerprint == publication.receipt.fingerprint)
        };
        let latest = own
            .as_ref()
            .map(|own| own.event.clone())
            .filter(|event| publication.may_repeat_the_latest && is_the_same(event));
        if let Some(event) =
            self.store.made_for(&publication.receipt)?.or(latest).filter(|_| mismatch.is_none())
        {
            return Ok(Some(event));
        }

        let identity = own.as_ref().map(|own| own.identity());
        let still_holds = |Proposal { heading, .. }: &Proposal| {
            let is_from_files_alone =
                heading.event.kind == EventKind::Build && !heading.event.files.is_empty();
            is_from_files_alone || heading.follows == identity
        };
        let proposal = match attempts.proposal.take().filter(still_holds) {
            Some(proposal) => proposal,
            None => (publication.propose)()?,
        };
        let Proposal { heading, content } = attempts.proposal.insert(proposal);
        // This node's router may have adopted more meanwhile, and then the log has moved on too.
        if matches!(content, Content::Patch(_)) && heading.follows != identity {
            return Ok(None);
        }
        let is_delta = heading.event.kind == EventKind::Apply;
        let begins_again = mismatch.is_some() || log.last == 0;
        match (&content, mismatch) {
            // A delta on a node with no table must never replace the other nodes' table.
            (Content::Whole(_), mismatch) if is_delta => {
                return Err(mismatch.unwrap_or_else(|| anyhow!(NO_TABLE_YET)));
            }
            (Content::Whole(_), None) => {}
            (Content::Whole(_), Some(_)) if log.last == 0 || publication.force => {}
            (Content::Whole(_), Some(mismatch)) => {
                return Err(mismatch.context("the log is not empty, so replacing its table needs --force"));
            }
            (Content::Patch(_), Some(mismatch)) => return Err(mismatch),
            (Content::Patch(_), None) if own.as_ref().is_none_or(|own| own.position.is_none()) => {
                bail!(NO_TABLE_YET)
            }
            (Content::Patch(_), None) => {
                let ahead = heading.event.time.as_second() - jiff::Timestamp::now().as_second();
                ensure!(
                    ahead <= MAX_CLOCK_SKEW_SECONDS,
                    "the latest generation was made {ahead} seconds from now; a clock is wrong"
                );
            }
        }
        let mut heading = heading.clone();
        heading.event.receipt = Some(publication.receipt.clone());
        let (id, mut lineage) = (random()?, lineage_of(own.as_ref(), (!begins_again).then_some(log))?);
        if let Content::Whole(_) = content {
            let head = unless_unreadable(log.head())?;
            let before =
                own.iter().map(|own| own.event.generation).chain(head.iter().map(Entry::generation)).max();
            put_after(&mut heading, before, identity);

            let follows = own
                .as_ref()
                .filter(|own| own.position.is_some() && !self.store.holding(own).is_forked)
                .map_or(0, |own| own.event.generation);
            // The table may have been built while this node had another, or none.
            if let Some(head) =
                head.as_ref().filter(|_| !publication.force && heading.event.kind == EventKind::Build)
            {
                refuse_shrinking(heading.census.rows, head.heading.census.rows)?;
            }
            let run = Run { id, follows, time: jiff::Timestamp::now(), forced: false };
            let unforced = if begins_again { lineage.clone().then(run) } else { lineage.clone() };
            let candidate =
                Candidate { lineage: &unforced, follows, rows: heading.census.rows, begins_again };
            attempts.losses = candidate.losses(log, head.as_ref())?;
            // A node is rightly further on if another change has come first.
            if !attempts.losses.is_empty() && Log::open(log.connection)?.last != log.last {
                return Ok(None);
            }
            admit_losses(&attempts.losses, publication.force, &mut heading.event)?;
            lineage = if publication.force { lineage.then(Run { forced: true, ..run }) } else { unforced };
        }
        let stored_before = attempts.stored.len();
        let entry = self.entry_for(log, (id, heading, lineage), content, &mut attempts.stored)?;
        if attempts.stored.len() > stored_before {
            attempts.failing_since = None;
        }
        let had_sent = std::mem::replace(&mut attempts.has_sent, true);
        if log.append(&entry)? {
            log.connection.announce_entry();
            attempts.failing_since = None;
        } else {
            attempts.has_sent = had_sent;
        }
        Ok(None)
    }

    /// Puts in the object store what does not fit in the entry, and is not among `stored`.
    pub(super) fn entry_for(
        &self,
        log: &Log,
        (id, heading, lineage): (u64, GenerationHeader, Lineage),
        content: &Content,
        stored: &mut Vec<Object>,
    ) -> anyhow::Result<Entry> {
        let node = self.settings.node.clone();
        let (files, past) = match content {
            Content::Patch(patch) => (Files::Patch(patch.id()), Vec::new()),
            Content::Whole(table) => (
                Files::Whole {
                    base: table.base.id(),
                    overlay: table.overlay.as_ref().map(|overlay| overlay.id()),
                },
                self.recent_past(heading.event.generation, log.room() / 2)?,
            ),
        };
        let previous =
            if let Files::Whole { .. } = files { unless_unreadable(log.last_whole())? } else { None };
        let mut entry = Entry {
            lineage: Some(lineage),
            previous: previous.map(|whole| whole.sequence),
            id,
            node,
            heading,
            files,
            objects: Vec::new(),
            restates: None,
            past,
            sequence: 0,
            inline: Default::default(),
        };
        match content {
            Content::Patch(patch) if patch.bytes().len() <= log.room() / 2 => {
                entry.inline = patch.bytes().to_vec().into()
            }
            _ => {
                let objects = Objects::open(log)?;
                for file in files_of(content) {
                    if !stored.iter().any(|object| object.file == file.id()) {
                        stored.push(objects.put(&file)?);
                    }
                    entry.objects.extend(stored.iter().find(|object| object.file == file.id()).cloned());
                }
            }
        }
        Ok(entry)
    }

    fn recent_past(&self, before: u64, mut room: usize) -> anyhow::Result<Vec<Event>> {
        let earlier = self
            .store
            .history()?
            .into_iter()
            .rev()
            .map(|(event, _)| event)
            .filter(|event| event.generation < before);
        let fits = |event: &Event| {
            room.checked_sub(serde_json::json!(event).to_string().len() + 1).map(|left| room = left).is_some()
        };
        Ok(earlier.take(MAX_PAST_EVENTS).take_while(fits).collect())
    }
}

/// For a change that was given none.
pub fn random_key() -> anyhow::Result<String> {
    Ok(format!("{:016x}", random()?))
}

/// An entry that cannot be read may be why a publish is forced.
fn unless_unreadable(entry: anyhow::Result<Option<Entry>>) -> anyhow::Result<Option<Entry>> {
    entry.or_else(|error| if error.is::<Unreachable>() { Err(error) } else { Ok(None) })
}

/// A directory that an earlier release has kept up has none of its own, and takes that of the log that it follows.
pub(super) fn lineage_of(own: Option<&Manifest>, followed: Option<&Log>) -> anyhow::Result<Lineage> {
    let own = own.map(|own| own.lineage.clone()).unwrap_or_default();
    let Some(log) = followed.filter(|_| own.is_empty()) else { return Ok(own) };
    Ok(unless_unreadable(log.last_whole())?.and_then(|whole| whole.lineage).unwrap_or(own))
}

/// Refuses them, or has the event say what the fleet loses in place of what the publisher does.
fn admit_losses(losses: &[Loss], is_forced: bool, event: &mut Event) -> anyhow::Result<()> {
    if losses.is_empty() {
        return Ok(());
    }
    let lost = describe_losses(losses);
    ensure!(
        is_forced,
        "a table of {} rows from this node would undo {lost}; run `portway fleet publish --current` on the node that is \
         furthest on, or add --force to lose its ports",
        event.rows
    );
    event.counts = least_counts(losses, event.rows).unwrap_or(event.counts);
    event.notes.push(format!("warning: the fleet loses {lost}; each node keeps its table in replaced/"));
    Ok(())
}

/// A whole table does not depend on what it follows, so it is renumbered rather than built again.
fn put_after(heading: &mut GenerationHeader, before: Option<u64>, follows: Option<u64>) {
    let generation = before.map_or(1, |before| before + 1);
    if heading.change == heading.event.generation {
        (heading.change, heading.undo_to) = (generation, before);
    }
    (heading.event.generation, heading.follows) = (generation, follows);
}

fn files_of(content: &Content) -> Vec<Arc<Snapshot>> {
    match content {
        Content::Patch(patch) => vec![Arc::clone(patch)],
        Content::Whole(table) => table.overlay.iter().chain([&table.base]).cloned().collect(),
    }
}
