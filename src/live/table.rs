//! Keeps the generation that the workers answer from in step with the data directory.

use parking_lot::Mutex;

use super::{Alarm, Alarms, LiveRouting};
use crate::fleet::Following;
use crate::report::missing_lists;
use crate::route::Numbering;
use crate::snapshot::ListName;
use crate::store::{FeedLog, Generation, Manifest, Position, Store, StoreError, Verification};

/// A generation's number, with its manifest if that can be read.
type OnDisk = Option<(u64, Option<Manifest>)>;

#[derive(Debug)]
pub struct LiveTable {
    pub store: Store,
    pub routing: LiveRouting,
    alarms: Alarms,
    /// ENUM needs an index of each table, which must be built before a worker can ask for it.
    serves_enum: bool,
    /// Taken before `state`. It is held while a generation is verified, which is slow; `state` is not.
    loading: Mutex<()>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    generation: Option<Generation>,
    /// The generation that last failed to load, so that polling does not read it all again.
    unloadable: OnDisk,
    keep_generations: Option<u32>,
    keep_seconds: Option<u64>,
}

impl LiveTable {
    /// Makes the newest undamaged generation live.
    pub fn open(
        store: Store,
        routing: LiveRouting,
        alarms: Alarms,
        serves_enum: bool,
    ) -> Result<Self, StoreError> {
        let (generation, damage) = store.load_last_good()?;
        let (loading, state) = Default::default();
        let table = Self { store, routing, alarms, serves_enum, loading, state };
        generation.iter().for_each(|generation| table.swap_in(generation));
        match (generation.as_ref().filter(|live| !live.manifest.lacks_table), damage) {
            (live, Some(damage)) => table.raise_stale(live, &damage),
            (Some(live), None) => log_live(live),
            (None, None) => {
                tracing::warn!("{} holds no table yet, so calls get 503", table.store.root().display())
            }
        }
        table.state.lock().generation = generation;
        Ok(table)
    }

    /// The generation that every worker answers from.
    pub fn generation(&self) -> Option<Generation> {
        self.state.lock().generation.clone()
    }

    /// Makes the newest generation live, and returns its number once every worker answers from it.
    pub fn refresh(&self) -> Result<Option<u64>, StoreError> {
        let _loading = self.loading.lock();
        let live = self.generation();
        if self.store.is_catching_up() {
            return Ok(live.as_ref().map(Generation::number));
        }
        let loaded = self
            .store
            .load_newest(live.as_ref().map_or(Verification::Checksums, Verification::BeyondGeneration));
        // An earlier version of a list is better than none.
        let loaded = loaded.and_then(|newest| {
            let mut damaged = newest.iter().flat_map(|newest| &newest.unloadable);
            let lost =
                damaged.find(|(name, _)| live.as_ref().is_some_and(|live| live.lists.contains_key(name)));
            lost.map(|(list, error)| StoreError::UnsoundList(list.clone(), error.clone()))
                .map_or(Ok(newest), Err)
        });
        let mut state = self.state.lock();
        let newest = match loaded {
            Ok(Some(newest)) => newest,
            // If the directory has been emptied, the live table stays.
            Ok(None) => return Ok(live.as_ref().map(Generation::number)),
            Err(error) => {
                self.raise_stale(live.as_ref(), &error);
                state.unloadable = self.newest_on_disk();
                return Err(error);
            }
        };
        state.unloadable = None;
        self.alarms.clear(Alarm::StaleGeneration);
        if live.as_ref().map(|live| (&live.manifest, live.lists.len()))
            != Some((&newest.manifest, newest.lists.len()))
        {
            self.swap_in(&newest);
        }
        if live.is_none_or(|live| live.number() != newest.number()) {
            log_live(&newest);
        }
        let number = state.generation.insert(newest).number();
        drop(state);
        self.check_lists();
        Ok(Some(number))
    }

    /// Sets the alarm for lists that the live policy names and the live generation lacks.
    pub fn check_lists(&self) {
        let state = self.state.lock();
        let missing = missing_lists(&self.routing.policy(), state.generation.as_ref());
        self.alarms.set(Alarm::ListMissing, (!missing.is_empty()).then(|| missing.join("; ")));
    }

    /// Picks up a generation whose writer died before it could tell this router.
    pub fn poll(&self) {
        let on_disk = self.newest_on_disk();
        let state = self.state.lock();
        let live = state.generation.as_ref().map(|live| (live.number(), Some(live.manifest.clone())));
        let is_new = on_disk != live && on_disk != state.unloadable;
        drop(state);
        if is_new {
            // A failure has raised the alarm.
            let _ = self.refresh();
        }
    }

    /// The id of the live base. It has been verified, so a writer need not verify it again.
    pub fn live_base(&self) -> Option<u64> {
        self.state.lock().generation.as_ref().map(|live| live.manifest.base)
    }

    /// Where in a fleet's log the live generation came from.
    pub fn live_position(&self) -> Option<Position> {
        self.state.lock().generation.as_ref()?.manifest.position
    }

    pub fn set_retention(&self, keep_generations: Option<u32>, keep_seconds: Option<u64>) {
        let mut state = self.state.lock();
        (state.keep_generations, state.keep_seconds) = (keep_generations, keep_seconds);
    }

    /// What a writer of the next generation needs to know.
    pub fn following(&self) -> Following {
        let State { keep_generations, keep_seconds, .. } = *self.state.lock();
        Following { checked_base: self.live_base(), keep_generations, keep_seconds }
    }

    /// As of the live generation.
    pub fn feed_log(&self, feed: &str, list: Option<&ListName>) -> FeedLog {
        let state = self.state.lock();
        let log = state.generation.as_ref().and_then(|live| live.manifest.feeds.get(feed));
        log.filter(|log| log.list.as_ref() == list).cloned().unwrap_or_default()
    }

    fn swap_in(&self, generation: &Generation) {
        if self.serves_enum {
            generation.parts().for_each(|(_, table)| table.prepare_spans());
        }
        self.routing.update(|routing| routing.numbering = numbering(generation));
    }

    fn raise_stale(&self, live: Option<&Generation>, error: &StoreError) {
        let instead = live.map_or("calls get 503".to_owned(), |live| {
            format!("FALLING BACK to generation {}, which lacks later changes", live.number())
        });
        self.alarms.raise(Alarm::StaleGeneration, format!("{error}; {instead}"));
    }

    fn newest_on_disk(&self) -> OnDisk {
        let newest = self.store.newest().ok()??;
        Some((newest, self.store.manifest(newest).ok()))
    }
}

/// A generation in the form that the routing decision reads. `None` if it has only lists.
pub fn numbering(generation: &Generation) -> Option<Numbering> {
    (!generation.manifest.lacks_table).then(|| Numbering {
        table: generation.table.clone(),
        lists: generation.lists.clone().into_iter().collect(),
        countries: generation.manifest.census.countries.keys().copied().collect(),
        generation: generation.number(),
    })
}

fn log_live(generation: &Generation) {
    tracing::info!(
        "generation {} is live, with {} rows",
        generation.number(),
        generation.manifest.census.rows
    );
}
