//! The one way in which a running router changes its table: in its own directory, or through its fleet.

use std::io::Seek;
use std::sync::Arc;

use super::{LiveTable, now};
use crate::fleet::{Fleet, Following, Publication, random_key};
use crate::import::{Faults, Format, Import, Input};
use crate::store::{Changes, Commit, Difference, Options, Proposal, Receipt};

pub enum Change<'a> {
    /// In Portway's own columns, and the configuration's country.
    Delta(Input<'a>),
    /// To this generation, or of the latest change.
    Rollback(Option<u64>),
}

#[derive(Clone, Debug)]
pub struct Submitter {
    pub table: Arc<LiveTable>,
    /// Set on a node of a fleet, whose changes all go through the fleet's log.
    pub fleet: Option<Arc<Fleet>>,
}

impl Submitter {
    /// Returns once the change is durable. [`LiveTable::refresh`] then makes it live.
    pub fn submit(&self, change: Change, receipt: Option<Receipt>) -> anyhow::Result<Commit> {
        let name = match &change {
            Change::Delta(input) => format!("{:?}", input.name),
            Change::Rollback(_) => "a rollback".to_owned(),
        };
        let Following { checked_base, keep_generations } = self.table.following();
        let commit = match (&self.fleet, change) {
            (Some(fleet), change) => self.publish(fleet, change, receipt)?,
            (None, change) => {
                let options = Options { receipt, checked_base, keep_generations, ..Options::default() };
                match change {
                    Change::Delta(input) => self.table.store.apply(self.read(input)?, options)?,
                    Change::Rollback(target) => self.table.store.rollback(target, now(), options)?,
                }
            }
        };
        if !commit.is_replay {
            tracing::info!(
                "{name} is applied as generation {}: {}",
                commit.event.generation,
                commit.event.counts
            );
        }
        if let Some(error) = &commit.cleanup_error {
            tracing::warn!("cannot remove old generations: {error}");
        }
        Ok(commit)
    }

    /// What a delta would do; nothing is changed.
    pub fn dry_run(&self, delta: Input) -> anyhow::Result<Commit> {
        let mut ignore = |_: &Difference| {};
        let options = Options {
            checked_base: self.table.live_base(),
            dry_run: Some(&mut ignore),
            ..Options::default()
        };
        Ok(self.table.store.apply(self.read(delta)?, options)?)
    }

    fn publish(&self, fleet: &Fleet, change: Change, mut receipt: Option<Receipt>) -> anyhow::Result<Commit> {
        let mut propose: Box<dyn FnMut() -> anyhow::Result<Proposal>> = match change {
            Change::Rollback(target) => {
                Box::new(move || Ok(self.table.store.propose_rollback(target, now())?))
            }
            Change::Delta(Input { name, bytes, arrival }) => {
                // A file in incoming/ is tried again after a failure that may have been a success.
                let of_arrival = |arrival| format!("incoming {} {arrival}", fleet.settings.node);
                receipt = receipt.or(arrival.as_ref().map(|arrival| Receipt::new(of_arrival(arrival), &[])));
                // It is read again if another change comes first.
                let mut copy = self.table.store.scratch_file()?;
                std::io::copy(bytes, &mut copy)?;
                Box::new(move || {
                    copy.rewind()?;
                    let changes =
                        self.read(Input { name: name.clone(), bytes: &mut copy, arrival: arrival.clone() })?;
                    Ok(self.table.store.propose_delta(changes, self.table.live_base())?)
                })
            }
        };
        fleet.publish(Publication {
            receipt: receipt.map_or_else(|| random_key().map(|key| Receipt::new(key, &[])), Ok)?,
            may_repeat_the_latest: false,
            force: false,
            following: self.table.following(),
            propose: &mut propose,
        })
    }

    fn read(&self, input: Input) -> anyhow::Result<Changes> {
        let mut format = Format::default();
        format.country = self.table.routing.policy().network.plan;
        let (mut changes, mut faults) = (self.table.store.changes(now())?, Faults::default());
        let mut import =
            Import { format: &format, changes: &mut changes, faults: &mut faults, progress: &|_| {} };
        for note in import.read(input)? {
            tracing::info!("{note}");
        }
        faults.finish()?;
        Ok(changes)
    }
}
