//! The one way in which a running router changes its table: in its own directory, or through its fleet.

use std::fs::File;
use std::io::Seek;
use std::sync::Arc;

use super::{LiveTable, now};
use crate::fleet::{Fleet, Publication, random_key};
use crate::import::{Faults, Format, Import, Input};
use crate::snapshot::ListName;
use crate::store::{
    Changes, Commit, Delivery, Difference, Options, Part, Proposal, Receipt, Undo, Verification,
};

pub enum Change<'a> {
    /// In Portway's own columns, and the configuration's country. With no list, it is for the table.
    Delta(Input<'a>, Option<&'a ListName>),
    FeedFile(&'a File, FeedReading<'a>),
    Rollback(Undo),
}

/// How a feed's file is read.
pub struct FeedReading<'a> {
    pub delivery: Delivery,
    pub list: Option<&'a ListName>,
    pub format: &'a Format,
    pub skips_bad_rows: bool,
    /// A last line with no line end means that it is cut.
    pub needs_line_end: bool,
}

#[derive(Clone, Debug)]
pub struct Submitter {
    pub table: Arc<LiveTable>,
    /// Set on a node of a fleet, whose changes all go through the fleet's log.
    pub fleet: Option<Arc<Fleet>>,
}

type Propose<'a> = Box<dyn FnMut() -> anyhow::Result<Proposal> + 'a>;

impl Submitter {
    /// Returns once the change is durable. [`LiveTable::refresh`] then makes it live.
    pub fn submit(&self, change: Change, receipt: Option<Receipt>) -> anyhow::Result<Commit> {
        let name = match &change {
            Change::Delta(input, _) => format!("{:?}", input.name),
            Change::FeedFile(_, FeedReading { delivery, .. }) => {
                format!("{:?} of feed {:?}", delivery.file.name, delivery.feed)
            }
            Change::Rollback(_) => "a rollback".to_owned(),
        };
        let commit = match &self.fleet {
            Some(fleet) => self.publish(fleet, change, receipt)?,
            None => self.make(change, Options { receipt, ..self.table.following().options() })?,
        };
        let event = &commit.event;
        if !commit.is_replay {
            for note in &event.notes {
                if note.contains("warning: ") { tracing::warn!("{note}") } else { tracing::info!("{note}") }
            }
            tracing::info!("{name} is applied as generation {}: {}", event.generation, event.effect());
        }
        if let Some(error) = &commit.cleanup_error {
            tracing::warn!("cannot remove old generations: {error}");
        }
        Ok(commit)
    }

    /// What a change would do; nothing is changed.
    pub fn dry_run(&self, change: Change) -> anyhow::Result<Commit> {
        let observer: &mut dyn FnMut(&Difference) = &mut |_| {};
        self.make(
            change,
            Options { checked_base: self.table.live_base(), dry_run: Some(observer), ..Options::default() },
        )
    }

    /// In this directory alone.
    fn make(&self, change: Change, options: Options) -> anyhow::Result<Commit> {
        let store = &self.table.store;
        Ok(match change {
            Change::Delta(input, list) => store.apply(self.read(input, list, None)?, options),
            Change::FeedFile(file, reading) => store.apply(self.read_feed_file(file, &reading)?, options),
            Change::Rollback(target) => store.rollback(target, now(), options),
        }?)
    }

    fn publish(&self, fleet: &Fleet, change: Change, mut receipt: Option<Receipt>) -> anyhow::Result<Commit> {
        let mut propose: Propose = match change {
            Change::Rollback(target) => {
                Box::new(move || Ok(self.table.store.propose_rollback(target.clone(), now())?))
            }
            Change::FeedFile(file, reading) => self.proposer_of_feed_file(file, reading)?,
            Change::Delta(Input { name, bytes, arrival }, list) => {
                // A file in incoming/ is tried again after a failure that may have been a success.
                let of_arrival = |arrival| format!("incoming {} {arrival}", fleet.settings.node);
                receipt = receipt.or(arrival.as_ref().map(|arrival| Receipt::new(of_arrival(arrival), &[])));
                // It is read again if another change comes first.
                let mut copy = self.table.store.scratch_file()?;
                std::io::copy(bytes, &mut copy)?;
                Box::new(move || {
                    copy.rewind()?;
                    let input = Input { name: name.clone(), bytes: &mut copy, arrival: arrival.clone() };
                    Ok(self
                        .table
                        .store
                        .propose_delta(self.read(input, list, None)?, self.table.live_base())?)
                })
            }
        };
        let published = fleet.publish(Publication {
            receipt: receipt.map_or_else(|| random_key().map(|key| Receipt::new(key, &[])), Ok)?,
            may_repeat_the_latest: false,
            force: false,
            is_own_table: false,
            following: self.table.following(),
            propose: &mut propose,
        });
        Ok(published?.0)
    }

    /// The file is read before this node's other changes are held up, and again only if it must be.
    fn proposer_of_feed_file<'a>(
        &'a self,
        file: &'a File,
        reading: FeedReading<'a>,
    ) -> anyhow::Result<Propose<'a>> {
        let (store, mut changes) = (&self.table.store, Some(self.read_feed_file(file, &reading)?));
        let mut earlier: Option<(Proposal, Part)> = None;
        Ok(Box::new(move || {
            let current =
                store.newest_part(reading.list, Verification::unless_checked(self.table.live_base()))?;
            if let Some(((proposal, then), current)) = earlier.as_ref().zip(current.as_ref())
                && let Some(carried) = store.carry_over(proposal, [then, current])?
            {
                return Ok(carried);
            }
            let changes = changes.take().map_or_else(|| self.read_feed_file(file, &reading), Ok)?;
            let proposal = store.propose_delta_after(current.as_ref(), changes)?;
            earlier = current.map(|current| (proposal.clone(), current));
            Ok(proposal)
        }))
    }

    fn read_feed_file(&self, mut file: &File, reading: &FeedReading) -> anyhow::Result<Changes> {
        file.rewind()?;
        let delivered = &reading.delivery.file;
        let arrival = reading.needs_line_end.then(|| delivered.version.clone());
        self.read(
            Input { name: delivered.name.clone(), bytes: &mut file, arrival },
            reading.list,
            Some(reading),
        )
    }

    fn read(
        &self,
        input: Input,
        list: Option<&ListName>,
        feed: Option<&FeedReading>,
    ) -> anyhow::Result<Changes> {
        let (store, usual) = (&self.table.store, Format::for_policy(&self.table.routing.policy()));
        let mut changes = store.changes(now())?.for_list(list);
        feed.inspect(|feed| changes.deliver(feed.delivery.clone()));
        let mut faults = match feed.is_some_and(|feed| feed.skips_bad_rows) {
            true => Faults::set_aside_under(store.root()),
            false => Faults::default(),
        };
        let format = feed.map_or(&usual, |feed| feed.format);
        Import { format, changes: &mut changes, faults: &mut faults, progress: &|_| {} }.read(input)?;
        faults.settle(&mut changes)?;
        Ok(changes)
    }
}
