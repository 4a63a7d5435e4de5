//! Brings back an earlier generation's content, or only one list's, as a new generation.

use std::collections::BTreeMap;

use super::diff::cell_pairs;
use super::past::{Memory, are_alike, restore};
use super::proposal::not_before;
use super::rollback_plan::{Restoration, Rollback};
use super::{Commit, Content, GenerationHeader, Options, Proposal, Store, StoreError, Undo};
use crate::snapshot::{Records, Table, Timestamp, join};

impl Store {
    pub fn rollback(
        &self,
        undo: impl Into<Undo>,
        now: Timestamp,
        mut options: Options,
    ) -> Result<Commit, StoreError> {
        self.newest()?.ok_or_else(|| self.absence_of(None))?;
        let _lock = self.lock()?;
        if let Some(earlier) = self.screen(&options)? {
            return Ok(earlier);
        }
        if let Some(observer) = options.dry_run.take() {
            let event = self.plan_rollback(undo.into(), now, observer)?.heading.event;
            return Ok(Commit { event, is_replay: false, cleanup_error: None });
        }
        let Rollback { mut heading, latest, parts } = self.plan_rollback(undo.into(), now, &mut |_| {})?;
        let mut restored = BTreeMap::new();
        for part in parts {
            let list = part.restored.list.as_ref();
            let (mut files, mut with_past) =
                (self.unchanged_files(Some(&part.restored.manifest), list)?, heading.clone());
            let table = self.with_past(&part, &mut with_past);
            // The earlier files are whole without it, and a rollback must work on a disk that is nearly full.
            match table.and_then(|table| table.overlay.map(|overlay| self.install(&overlay)).transpose()) {
                Ok(overlay) => (files.overlay, heading) = (overlay, with_past),
                Err(error) => {
                    tracing::warn!("numbers that this rollback takes away get no porting window: {error}")
                }
            }
            restored.insert(part.restored.list, files);
        }
        let retention = options.retention_after(Some(&latest));
        heading.event.receipt = options.receipt;
        self.commit(heading.into_manifest(retention, |list| {
            restored.remove(&list.cloned()).map_or_else(|| self.unchanged_files(Some(&latest), list), Ok)
        })?)
    }

    pub fn propose_rollback(&self, undo: impl Into<Undo>, now: Timestamp) -> Result<Proposal, StoreError> {
        let now = not_before(self.newest_manifest()?.as_ref(), now);
        let Rollback { mut heading, parts, latest } = self.plan_rollback(undo.into(), now, &mut |_| {})?;
        let is_whole = parts.iter().any(|part| part.restored.list.is_none() && part.current.is_none());
        let mut content = BTreeMap::new();
        for part in parts {
            let table = self.with_past(&part, &mut heading)?;
            let own = match part.current.filter(|current| current.exists() && !is_whole) {
                Some(current) => Content::Patch(self.patch_between(&current.table, &table, now)?),
                None => Content::Whole(table),
            };
            if part.restored.list.is_none() || !matches!(&own, Content::Patch(patch) if patch.patterns() == 0)
            {
                content.insert(part.restored.list, own);
            }
        }
        self.with_lists(Proposal { heading, content }, Some(&latest))
    }

    /// The restored rows, with an overlay that remembers the current ones that they displace. Rows that have expired
    /// meanwhile leave it, and leave the counts in `heading`.
    fn with_past(
        &self,
        Restoration { restored, current }: &Restoration,
        heading: &mut GenerationHeader,
    ) -> Result<Table, StoreError> {
        let Some(current) = current else { return Ok(restored.table.clone()) };
        let (now, mut census) = (heading.event.time.as_second(), restored.census());
        let memory = Memory::of(restored.list.as_ref(), true);
        let (overlay, ()) = self.write_scratch(|sink| {
            let changed = cell_pairs(&current.table, &restored.table)
                .filter(|(_, old, new)| {
                    !are_alike(old, new, now) && memory.keeps(Records(old).chain(Records(new)))
                })
                .map(|(pattern, old, new)| (pattern, (old, new)));
            let mut cell = Vec::new();
            join(restored.table.overlay_entries(), changed).try_for_each(|(pattern, kept, changed)| {
                match changed {
                    Some((old, new)) => {
                        restore(old, new, now, &mut cell);
                        census.replace(pattern, new, &cell);
                        sink.push(pattern, &cell)
                    }
                    None => sink.push(pattern, kept.unwrap_or_default()),
                }
            })
        })?;
        if heading.event.list == restored.list {
            heading.event.rows = census.rows;
        }
        match &restored.list {
            Some(list) => heading.lists.get_mut(list).into_iter().for_each(|list| list.rows = census.rows),
            None => heading.census = census,
        }
        Ok(Table { base: restored.table.base.clone(), overlay: (overlay.patterns() > 0).then_some(overlay) })
    }
}
