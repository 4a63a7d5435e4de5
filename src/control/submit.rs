//! The one way in which a running router changes its table: in its own directory, or through its fleet.

use std::io::Seek;

use super::keeper::Keeper;
use super::now;
use crate::fleet::{Fleet, Following, Publication, random_key};
use crate::import::{Faults, Format, Import, Input};
use crate::store::{Changes, Commit, Difference, Options, Proposal, Receipt};

pub enum Change<'a> {
    /// In Portway's own columns, and the configuration's country.
    Delta(Input<'a>),
    /// To this generation, or of the latest change.
    Rollback(Option<u64>),
}

impl Keeper {
    /// Returns once the change is durable. [`Self::refresh`] then makes it live.
    pub fn submit(&self, change: Change, receipt: Option<Receipt>) -> anyhow::Result<Commit> {
        let name = match &change {
            Change::Delta(input) => format!("{:?}", input.name),
            Change::Rollback(_) => "a rollback".to_owned(),
        };
        let Following { checked_base, keep_generations } = self.following();
        let commit = match (&self.member, change) {
            (Some(member), change) => self.publish(&member.fleet, change, receipt)?,
            (None, change) => {
                let options = Options { receipt, checked_base, keep_generations, ..Options::default() };
                match change {
                    Change::Delta(input) => self.store.apply(self.read(input)?, options)?,
                    Change::Rollback(target) => self.store.rollback(target, now(), options)?,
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

    /// What a delta would do.
    pub fn rehearse(&self, delta: Input) -> anyhow::Result<Commit> {
        let mut ignore = |_: &Difference| {};
        let options =
            Options { checked_base: self.live_base(), dry_run: Some(&mut ignore), ..Options::default() };
        Ok(self.store.apply(self.read(delta)?, options)?)
    }

    fn publish(&self, fleet: &Fleet, change: Change, mut receipt: Option<Receipt>) -> anyhow::Result<Commit> {
        let mut propose: Box<dyn FnMut() -> anyhow::Result<Proposal>> = match change {
            Change::Rollback(target) => Box::new(move || Ok(self.store.propose_rollback(target, now())?)),
            Change::Delta(Input { name, bytes, arrival }) => {
                // A file in incoming/ is tried again after a failure that may have been a success.
                let of_arrival = |arrival| format!("incoming {} {arrival}", fleet.settings.node);
                receipt = receipt.or(arrival.as_ref().map(|arrival| Receipt::new(of_arrival(arrival), &[])));
                // It is read again if another change comes first.
                let mut copy = self.store.scratch_file()?;
                std::io::copy(bytes, &mut copy)?;
                Box::new(move || {
                    copy.rewind()?;
                    let changes =
                        self.read(Input { name: name.clone(), bytes: &mut copy, arrival: arrival.clone() })?;
                    Ok(self.store.propose_delta(changes, self.live_base())?)
                })
            }
        };
        fleet.publish(Publication {
            receipt: receipt.map_or_else(|| random_key().map(|key| Receipt::new(key, &[])), Ok)?,
            may_repeat_the_latest: false,
            force: false,
            following: self.following(),
            propose: &mut propose,
        })
    }

    fn read(&self, input: Input) -> anyhow::Result<Changes> {
        let mut format = Format::default();
        format.country = self.policy().network.plan;
        let (mut changes, mut faults) = (self.store.changes(now())?, Faults::default());
        let mut import =
            Import { format: &format, changes: &mut changes, faults: &mut faults, progress: &|_| {} };
        for note in import.read(input)? {
            tracing::info!("{note}");
        }
        faults.finish()?;
        Ok(changes)
    }
}
