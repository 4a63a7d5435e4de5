//! The one way in which a running router changes its own table.

use super::keeper::Keeper;
use super::now;
use crate::import::{Faults, Format, Import, Input};
use crate::store::{Commit, Difference, Options, Receipt};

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
        let commit = self.carry_out(change, Options { receipt, ..Options::default() })?;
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
        self.carry_out(Change::Delta(delta), Options { dry_run: Some(&mut ignore), ..Options::default() })
    }

    fn carry_out(&self, change: Change, options: Options) -> anyhow::Result<Commit> {
        let keep_generations = self.state().config.keep_generations;
        let options = Options { checked_base: self.live_base(), keep_generations, ..options };
        let input = match change {
            Change::Rollback(target) => return Ok(self.store.rollback(target, now(), options)?),
            Change::Delta(input) => input,
        };
        let mut format = Format::default();
        format.country = self.policy().network.plan;
        let (mut changes, mut faults) = (self.store.changes(now())?, Faults::default());
        let mut import =
            Import { format: &format, changes: &mut changes, faults: &mut faults, progress: &|_| {} };
        for note in import.read(input)? {
            tracing::info!("{note}");
        }
        faults.finish()?;
        Ok(self.store.apply(changes, options)?)
    }
}
