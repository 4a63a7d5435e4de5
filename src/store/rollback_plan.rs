//! Works out a rollback: which generation comes back, in which parts, and what that changes.

use std::collections::BTreeSet;

use super::feed_log::undone_after;
use super::findings::Findings;
use super::heading::Intent;
use super::rewrite::Totals;
use super::{
    Counts, Difference, EventKind, GenerationHeader, Manifest, Part, Store, StoreError, Verification,
    differences,
};
use crate::snapshot::{ListName, Timestamp};

/// What a rollback brings back.
#[derive(Clone, Debug, Default)]
pub struct Undo {
    /// `None` undoes the latest change not yet undone.
    pub generation: Option<u64>,
    /// Only this list. `None` is the table and every list.
    pub list: Option<ListName>,
}

impl From<Option<u64>> for Undo {
    fn from(generation: Option<u64>) -> Self {
        Self { generation, list: None }
    }
}

/// A rollback that is worked out and not yet made.
pub(super) struct Rollback {
    pub heading: GenerationHeader,
    /// The newest manifest, or if that is damaged the restored one.
    pub latest: Manifest,
    /// The others stay as in `latest`, if `heading` has them.
    pub parts: Vec<Restoration>,
}

pub(super) struct Restoration {
    pub restored: Part,
    /// `None` if it is damaged.
    pub current: Option<Part>,
}

impl Store {
    /// `observer` hears of each key that it changes.
    pub(super) fn plan_rollback(
        &self,
        Undo { generation, list }: Undo,
        now: Timestamp,
        observer: &mut dyn FnMut(&Difference),
    ) -> Result<Rollback, StoreError> {
        let newest = self.newest()?.ok_or_else(|| self.absence_of(None))?;
        let from = match self.manifest(newest) {
            Err(error) if error.is_newer_format() || list.is_some() => return Err(error),
            from => from.ok(),
        };
        let target = match (generation, &from) {
            (Some(target), _) => target,
            (None, Some(from)) => {
                let (_, undo_to) =
                    latest_change(from, list.as_ref()).ok_or_else(|| self.absence_of(list.as_ref()))?;
                undo_to.ok_or(StoreError::NothingToUndo)?
            }
            (None, None) => newest.saturating_sub(1),
        };
        let (earlier, follows) = (self.manifest(target)?, from.as_ref().map(Manifest::identity));
        let latest = from.unwrap_or_else(|| earlier.clone());
        let mut heading =
            GenerationHeader::of(if list.is_some() { &latest } else { &earlier }.clone(), follows);
        if list.is_some() {
            // For the generation as a whole this is one more change, which a plain rollback undoes.
            (heading.change, heading.undo_to) = (newest + 1, Some(newest));
        }

        let (mut notes, mut parts) = (Vec::new(), Vec::new());
        for name in self.names_to_restore(list.as_ref(), [&earlier, &latest])? {
            let restored = match (
                self.load_part(target, name, Verification::Checksums),
                name.filter(|_| list.is_none()),
            ) {
                // A damaged list must not stand in the way of undoing a port.
                (Err(error), Some(name)) if !error.may_pass() && latest.lists.contains_key(name) => {
                    notes.push(format!("warning: {name} stays as it is: {error}"));
                    heading.lists.insert(name.clone(), latest.lists[name].summary);
                    continue;
                }
                (restored, _) => restored?,
            };
            if let Some(name) = name {
                heading.lists.remove(name);
                heading.lists.extend(earlier.lists.get(name).map(|list| (name.clone(), list.summary)));
                notes.extend(
                    (!restored.exists()).then(|| {
                        format!("warning: it removes {name}, which generation {target} did not have")
                    }),
                );
            }
            // A damaged generation can be rolled back too; only the counts are then unknown.
            let current = self.load_part(newest, name, Verification::Beyond(&restored.table)).ok();
            parts.push(Restoration { restored, current });
        }
        let (subject, mut totals) = compare(&parts, list.as_ref(), now, observer);
        totals.census = earlier.census_of(subject.as_ref());
        totals.notes.splice(..0, notes);
        let intent =
            Intent { kind: EventKind::Rollback, list: subject, now, files: Vec::new(), delivery: None };
        let (undone, still_in) = (self.lineage(newest, list.as_ref()), self.lineage(target, list.as_ref()));
        heading.event = intent.event(newest + 1, &totals);
        heading.event.restored = Some(target);
        heading.event.undid = undone.into_iter().filter(|change| !still_in.contains(change)).collect();
        heading.feeds.clone_from(&latest.feeds);
        undone_after(heading.feeds.values_mut().filter(|log| list.is_none() || log.list == list), target);
        parts.retain(|part| part.restored.exists() || part.restored.list.is_none());
        Ok(Rollback { heading, latest, parts })
    }

    fn names_to_restore<'a>(
        &self,
        list: Option<&'a ListName>,
        [earlier, latest]: [&'a Manifest; 2],
    ) -> Result<Vec<Option<&'a ListName>>, StoreError> {
        let known: BTreeSet<&ListName> = latest.lists.keys().chain(earlier.lists.keys()).collect();
        let differs = |list: &Option<&ListName>| earlier.files_of(*list) != latest.files_of(*list);
        match list {
            Some(list) if known.contains(list) => Ok(vec![Some(list)]),
            Some(list) => Err(self.absence_of(Some(list))),
            None if earlier.lacks_table && !latest.lacks_table => {
                Err(StoreError::OnlyLists(earlier.event.generation))
            }
            None => Ok([None].into_iter().chain(known.into_iter().map(Some).filter(differs)).collect()),
        }
    }

    /// The changes that a generation holds, newest first, as far back as manifests are kept.
    fn lineage(&self, generation: u64, list: Option<&ListName>) -> Vec<u64> {
        let mut changes = Vec::new();
        let mut next = Some(generation);
        while let Some(generation) = next {
            let unread = list.is_none().then_some((generation, None));
            let latest = self.manifest(generation).map_or(unread, |manifest| latest_change(&manifest, list));
            changes.extend(latest.map(|(change, _)| change));
            next = latest.and_then(|(_, undo_to)| undo_to).filter(|&earlier| earlier < generation);
        }
        changes
    }
}

/// The latest change not yet undone, to one list or to anything, and the generation before it.
fn latest_change(manifest: &Manifest, list: Option<&ListName>) -> Option<(u64, Option<u64>)> {
    match list {
        Some(list) => manifest.lists.get(list).map(|list| (list.summary.change, list.summary.undo_to)),
        None => Some((manifest.change, manifest.undo_to)),
    }
}

/// Also returns the list that history is to name: `list`, or else one that is all that changes.
fn compare(
    parts: &[Restoration],
    list: Option<&ListName>,
    now: Timestamp,
    observer: &mut dyn FnMut(&Difference),
) -> (Option<ListName>, Totals) {
    let (mut totals, mut findings, mut changed) = (Totals::default(), Findings::default(), Vec::new());
    for Restoration { restored, current } in parts {
        let (name, mut own) = (restored.list.as_ref(), Counts::default());
        for key in current.iter().flat_map(|current| differences(&current.table, &restored.table, now)) {
            own.count(key.change());
            totals.counts.count(key.change());
            findings.compare_schedules(key.pattern, [&key.before, &key.after], now);
            observer(&Difference { list: name, ..key });
        }
        changed.extend((own != Counts::default()).then_some((name, own)));
    }
    let subject = if let [(only, _)] = changed[..] { only } else { list };
    let others = changed.iter().filter(|_| subject.is_none());
    totals.notes.extend(others.filter_map(|(name, counts)| Some(format!("in {}: {counts}", (*name)?))));
    totals.notes.extend(findings.notes());
    (subject.cloned(), totals)
}
