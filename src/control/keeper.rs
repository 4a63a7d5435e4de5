//! Keeps what is live in step with the data directory and the configuration, and holds the alarms.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwap;

use super::alarm::Alarm;
use super::exports::Exports;
use super::hops::{hops_of, ordered_sources};
use super::http::Access;
use super::learner::Lessons;
use super::live::{Live, numbering};
use super::lock;
use super::member::Member;
use super::orders::House;
use super::prepared::Prepared;
use super::resolver::Resolver;
use super::watch::{CallRecords, PeerPlaces};
use crate::config::Config;
use crate::engine::{Addresses, Counters, Memory, Protocol};
use crate::fleet::Following;
use crate::io::{Listener, Mail};
use crate::remote::Dipper;
use crate::route::{Hops, Policy, Routing};
use crate::store::{Generation, Manifest, Position, Scrutiny, Store, StoreError};

#[derive(Debug)]
pub struct State {
    pub config: Config,
    pub generation: Option<Generation>,
    pub hops: Arc<Hops>,
    pub alarms: BTreeMap<Alarm, String>,
    pub house: Option<Arc<House>>,
    peer_places: PeerPlaces,
    is_draining: bool,
    /// The generation that last failed to load, so that polling does not read it all again.
    unloadable: Option<(u64, Option<Manifest>)>,
}

/// Shared by the router's threads other than the workers.
#[derive(Debug)]
pub struct Keeper {
    pub store: Store,
    pub live: Live,
    pub listeners: Vec<Listener>,
    pub addresses: Addresses,
    pub memory: Arc<Memory>,
    pub dipper: Dipper,
    pub lessons: Lessons,
    pub learner_counters: Counters,
    pub member: Option<Member>,
    pub exports: Exports,
    /// Outside `state`, so that no HTTP request waits for a swap before it is let in.
    pub access: ArcSwap<Access>,
    /// Taken before `state`, and held while a generation is checked, which `state` never is.
    loading: Mutex<()>,
    /// Taken before `state`, and held while names are looked up, which `state` never is.
    resolver: Mutex<Resolver>,
    state: Mutex<State>,
}

impl Keeper {
    pub fn open(
        store: Store,
        config: Config,
        listeners: Vec<Listener>,
        addresses: Addresses,
        mail: Mail,
    ) -> anyhow::Result<Self> {
        let (generation, damage) = store.load_last_good()?;
        let state = State {
            config: config.clone(),
            generation,
            hops: Arc::default(),
            alarms: BTreeMap::new(),
            house: None,
            peer_places: PeerPlaces::default(),
            unloadable: None,
            is_draining: false,
        };
        let memory = Arc::new(Memory::new(config.startup.dip_cache_size));
        let fleet = config.startup.fleet.clone();
        if let Err(error) = store.set_follows_a_fleet(fleet.is_some()) {
            tracing::warn!("cannot mark whether this node follows a fleet: {error}");
        }
        let keeper = Self {
            member: fleet.map(|settings| Member::new(settings, store.clone())).transpose()?,
            exports: Exports::start()?,
            access: ArcSwap::default(),
            loading: Mutex::default(),
            dipper: Dipper::start(Arc::clone(&memory), mail)?,
            memory,
            lessons: Lessons::default(),
            learner_counters: Counters::default(),
            store,
            live: Live::new(state.routing()),
            listeners,
            addresses,
            resolver: Mutex::default(),
            state: Mutex::new(state),
        };
        keeper.replace_config(config)?;
        let mut state = keeper.state();
        match (&state.generation, damage) {
            (None, _) => {
                tracing::warn!("{} holds no table yet, so calls get 503", keeper.store.root().display())
            }
            (Some(generation), None) => log_live(generation),
            (Some(_), Some(damage)) => state.note_unloadable(&damage),
        }
        drop(state);
        Ok(keeper)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.live.borrow().policy)
    }

    /// Makes the newest generation live, and returns its number once every worker answers from it.
    pub fn refresh(&self) -> Result<Option<u64>, StoreError> {
        let _loading = lock(&self.loading);
        let live = self.state().generation.clone();
        if self.store.is_catching_up() {
            return Ok(live.as_ref().map(Generation::number));
        }
        let loaded = self
            .store
            .load_newest(live.as_ref().map_or(Scrutiny::Checksums, |live| Scrutiny::Beyond(&live.table)));
        let mut state = self.state();
        let newest = match loaded {
            Ok(newest) => newest,
            Err(error) => {
                state.note_unloadable(&error);
                state.unloadable = self.newest_on_disk();
                return Err(error);
            }
        };
        // A directory that has been emptied under us takes no table away.
        if let Some(newest) = newest {
            state.unloadable = None;
            state.alarms.remove(&Alarm::StaleGeneration);
            let previous = state.generation.replace(newest.clone());
            if previous.as_ref().map(|live| &live.manifest) != Some(&newest.manifest) {
                self.live.replace(state.routing());
            }
            if previous.is_none_or(|live| live.number() != newest.number()) {
                log_live(&newest);
            }
        }
        Ok(state.generation.as_ref().map(Generation::number))
    }

    /// Once this returns, no new call but an emergency is proxied.
    pub fn start_draining(&self) {
        let mut state = self.state();
        state.is_draining = true;
        self.live.replace(state.routing());
    }

    /// Catches a generation whose writer died before it could tell us.
    pub fn poll(&self) {
        let on_disk = self.newest_on_disk();
        let state = self.state();
        let live = state.generation.as_ref().map(|live| (live.number(), Some(live.manifest.clone())));
        let is_news = on_disk != live && on_disk != state.unloadable;
        drop(state);
        if is_news {
            // A failure has raised the alarm.
            let _ = self.refresh();
        }
    }

    /// The id of the base that is live, and so has been checked.
    pub fn live_base(&self) -> Option<u64> {
        self.state().generation.as_ref().map(|live| live.manifest.base)
    }

    pub fn live_position(&self) -> Option<Position> {
        self.state().generation.as_ref()?.manifest.position
    }

    pub fn following(&self) -> Following {
        let keep_generations = self.state().config.keep_generations;
        Following { checked_base: self.live_base(), keep_generations }
    }

    /// Reads the certificates and resolves new names first, so that calls never see a half-ready configuration.
    pub fn replace_config(&self, config: Config) -> anyhow::Result<()> {
        let Prepared { tls, access, house, hep } = Prepared::read(&config)?;
        let record_file = config.call_records.as_deref().map(CallRecords::open).transpose()?;
        let mut resolver = lock(&self.resolver);
        resolver.refresh(&config);
        self.dipper.replace_sources(&config.policy.remote_dips)?;
        self.exports.replace_hep(hep, &self.live);
        self.exports.records.switch_to(record_file);
        self.access.store(Arc::new(access));
        let mut state = self.state();
        state.peer_places.assign(&config.policy.peers);
        (state.config, state.house) = (config, house.map(Arc::new));
        state.alarms.remove(&Alarm::RefusedConfig);
        self.live.replace_tls(tls);
        self.replace_hops(&mut state, &resolver);
        Ok(())
    }

    /// For a reload that is refused: the file may have been rotated all the same.
    pub fn reopen_records(&self) -> anyhow::Result<()> {
        let path = self.state().config.call_records.clone();
        self.exports.records.switch_to(path.as_deref().map(CallRecords::open).transpose()?);
        Ok(())
    }

    /// Looks up again the names whose records have expired.
    pub fn refresh_names(&self) {
        let mut resolver = lock(&self.resolver);
        let config = self.state().config.clone();
        if resolver.refresh(&config) {
            self.replace_hops(&mut self.state(), &resolver);
        }
    }

    fn replace_hops(&self, state: &mut State, resolver: &Resolver) {
        state.hops = Arc::new(hops_of(&state.config.policy, &resolver.names, &self.addresses, &state.hops));
        let ordered = ordered_sources(&state.config.policy, &state.hops);
        let spread = |listener: &Listener| {
            listener.spread(if listener.endpoint.protocol == Protocol::Sip { &ordered } else { &[] }).err()
        };
        for error in self.listeners.iter().filter_map(spread) {
            tracing::warn!("cannot tell the kernel how to deal packets among the workers: {error}");
        }
        self.live.replace(state.routing());
    }

    fn newest_on_disk(&self) -> Option<(u64, Option<Manifest>)> {
        let newest = self.store.newest().ok()??;
        Some((newest, self.store.manifest(newest).ok()))
    }
}

impl State {
    /// Logs the message, unless this alarm already stands with it.
    pub fn raise(&mut self, alarm: Alarm, message: String) {
        if self.alarms.get(&alarm) != Some(&message) {
            tracing::error!("{message}");
            self.alarms.insert(alarm, message);
        }
    }

    /// Raises the alarm while there is a message.
    pub fn set_alarm(&mut self, alarm: Alarm, message: Option<String>) {
        match message {
            Some(message) => self.raise(alarm, message),
            None => drop(self.alarms.remove(&alarm)),
        }
    }

    fn note_unloadable(&mut self, error: &StoreError) {
        let live = self.generation.as_ref().map(Generation::number);
        let instead = live.map_or("calls get 503".to_owned(), |live| {
            format!("FALLING BACK to generation {live}, which lacks later changes")
        });
        self.raise(Alarm::StaleGeneration, format!("{error}; {instead}"));
    }

    fn routing(&self) -> Routing {
        if let Some(generation) =
            self.generation.as_ref().filter(|_| !self.config.startup.enum_listen.is_empty())
        {
            generation.table.prepare_spans();
        }
        Routing {
            policy: Arc::clone(&self.config.policy),
            hops: Arc::clone(&self.hops),
            is_draining: self.is_draining,
            numbering: self.generation.as_ref().map(numbering),
        }
    }
}

fn log_live(generation: &Generation) {
    tracing::info!(
        "generation {} is live, with {} rows",
        generation.number(),
        generation.manifest.census.rows
    );
}
