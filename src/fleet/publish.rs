//! Appends a change to the log, once, however often that has to be tried.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};

use super::entry::{Object, random};
use super::follow::{Follower, Following};
use super::log::Log;
use super::losses::{Loss, Replacement, lineage_of};
use super::{Fleet, LogMismatch, Unreachable};
use crate::store::{Commit, Event, EventKind, Manifest, Proposal, Receipt};

/// Long enough for NATS to choose a new leader. The time that a table takes to build or store does not count.
const KEEP_TRYING_FOR: Duration = Duration::from_secs(20);
/// A patch takes its time from the generation before it if that is later, which must then not be by much.
const MAX_CLOCK_SKEW_SECONDS: i64 = 300;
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
        let _turn = self.publishing.lock();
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
        let local_files = attempts.proposal.iter().flat_map(Proposal::files).collect::<Vec<_>>();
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
        let is_from_files_alone = |event: &Event| event.kind == EventKind::Build && !event.files.is_empty();
        let proposal = match attempts.proposal.take() {
            Some(proposal) if proposal.heading.follows == identity => proposal,
            Some(build) if is_from_files_alone(&build.heading.event) => self.store.carry_build_over(build)?,
            _ => (publication.propose)()?,
        };
        let mut proposal = attempts.proposal.insert(proposal).clone();
        // This node's router may have adopted more meanwhile, and then the log has moved on too.
        if proposal.heading.follows != identity && (identity.is_some() || !proposal.is_whole()) {
            return Ok(None);
        }
        let begins_again = mismatch.is_some() || log.last == 0;
        check_fits(&proposal, own.as_ref(), mismatch, log.last == 0 || publication.force)?;
        proposal.heading.event.receipt = Some(publication.receipt.clone());
        let (id, mut lineage) = (random()?, lineage_of(own.as_ref(), (!begins_again).then_some(log))?);
        if proposal.is_whole() {
            let replacement = Replacement {
                store: &self.store,
                own: own.as_ref(),
                id,
                begins_again,
                force: publication.force,
            };
            let Some(losses) = replacement.prepare(log, &mut proposal.heading, &mut lineage)? else {
                return Ok(None);
            };
            attempts.losses = losses;
        }
        let stored_before = attempts.stored.len();
        let entry = self.entry_for(log, (id, lineage), proposal, &mut attempts.stored)?;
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
}

/// Fails unless the proposal may follow what the log has. `may_replace` lets a whole table pass over a `mismatch`.
fn check_fits(
    proposal: &Proposal,
    own: Option<&Manifest>,
    mismatch: Option<anyhow::Error>,
    may_replace: bool,
) -> anyhow::Result<()> {
    let event = &proposal.heading.event;
    match (proposal.is_whole(), mismatch) {
        // A delta on a node with no table must never replace the other nodes' table.
        (true, mismatch) if event.kind == EventKind::Apply => {
            Err(mismatch.unwrap_or_else(|| anyhow!(NO_TABLE_YET)))
        }
        (true, Some(mismatch)) if !may_replace => {
            Err(mismatch.context("the log is not empty, so replacing its table needs --force"))
        }
        (true, _) => Ok(()),
        (false, Some(mismatch)) => Err(mismatch),
        (false, None) if own.is_none_or(|own| own.position.is_none()) => bail!(NO_TABLE_YET),
        (false, None) => {
            let ahead = event.time.as_second() - jiff::Timestamp::now().as_second();
            ensure!(
                ahead <= MAX_CLOCK_SKEW_SECONDS,
                "the latest generation was made {ahead} seconds from now; a clock is wrong"
            );
            Ok(())
        }
    }
}

/// For a change that was given none.
pub fn random_key() -> anyhow::Result<String> {
    Ok(format!("{:016x}", random()?))
}
