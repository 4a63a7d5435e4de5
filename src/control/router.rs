//! Starts a router, and runs its main thread: signals, the control socket and housekeeping.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use super::alarm::Alarm;
use super::answering::{Answering, Helpers};
use super::incoming::Incoming;
use super::keeper::Keeper;
use super::listeners::Listeners;
use super::server::{Client, ControlSocket};
use super::settings::{Settings, store_of};
use super::systemd::{StatusLine, notify, start_watchdog};
use super::watch::{Monitor, listen_list, start_trace};
use super::{Command, housekeeping, http, secret};
use crate::config::{HttpListener, MAX_WORKERS};
use crate::engine::{Addresses, Counter, Engine, Secret, Shard};
use crate::io::{IoMode, IoSettings, Listener, Mail, StreamListener, StreamThreads, Workers, Xdp};
use crate::store::Store;

#[derive(Debug)]
pub struct Router {
    settings: Settings,
    signals: SignalFd,
    control: Option<ControlSocket>,
    keeper: Arc<Keeper>,
    monitor: Arc<Monitor>,
    status_line: StatusLine,
}

impl Router {
    /// Returns once calls are being answered. Must be called before any other thread starts,
    /// so that all inherit its blocking of signals.
    pub fn start(settings: Settings) -> anyhow::Result<Self> {
        let handled = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
        handled.thread_block()?;
        let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;

        let config = settings.load_for_serving()?;
        let store = store_of(&config)?;
        let startup = config.startup.clone();
        let count = startup
            .workers
            .unwrap_or_else(|| thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS));
        let listeners = Listeners::bind(&config, count)?;
        let http_sockets = http::Sockets::bind(&startup.http_listen)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

        // Bound before the table is loaded, so that no generation can slip in between unannounced.
        let (control, incoming) = open_for_writing(&store)?.unzip();
        let secret = secret::load_or_create(store.root()).or_else(|error| {
            tracing::warn!(
                "cannot keep a secret key in {}: {error}; using one that lasts until the restart",
                store.root().display()
            );
            secret::random()
        })?;
        let (addresses, mail) = (listeners.addresses(), Mail::new(count)?);
        let keeper = Arc::new(Keeper::open(store, config, listeners.udp, addresses, mail.clone())?);
        let (workers, streams) =
            start_answering(&keeper, &listeners.streams, &startup.io, (mail, count), secret)?;
        log_datapath(&workers, startup.io.mode);
        let monitor = Arc::new(Monitor::new(Arc::clone(&keeper), workers, streams, http_sockets.listeners()));
        http_sockets.serve(&monitor)?;
        tracing::info!("listening on {} with {count} worker(s)", listen_list(&keeper.addresses).join(", "));
        housekeeping::start(&monitor, incoming)?;
        start_watchdog(monitor.handles.clone())?;
        notify(&[NotifyState::Ready]);
        Ok(Self { settings, signals, control, keeper, monitor, status_line: StatusLine::default() })
    }

    pub fn addresses(&self) -> &Addresses {
        &self.keeper.addresses
    }

    pub fn http_listeners(&self) -> &[HttpListener] {
        &self.monitor.http
    }

    /// Runs until SIGTERM or SIGINT.
    pub fn run(mut self) -> anyhow::Result<()> {
        loop {
            let line = self.describe();
            self.status_line.show(line);
            if !self.attend(Duration::from_millis(500))? {
                break;
            }
        }
        notify(&[NotifyState::Stopping]);
        self.drain()?;
        let status = self.monitor.status();
        let stopped = self.monitor.workers().stop();
        self.keeper.exports.finish();
        stopped.context("a worker failed")?;
        tracing::info!(
            "{}",
            ["stopped".to_owned()].into_iter().chain(status.summary()).collect::<Vec<_>>().join("; ")
        );
        Ok(())
    }

    /// Handles what comes within `wait`. False if the router is to stop.
    fn attend(&mut self, wait: Duration) -> anyhow::Result<bool> {
        ensure!(!self.monitor.streams.has_failed(), "a stream thread has ended");
        let sources = [self.signals.as_fd()].into_iter().chain(self.control.as_ref().map(AsFd::as_fd));
        let mut sources: Vec<PollFd> = sources.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
        match poll(&mut sources, wait.as_millis() as u16) {
            Ok(_) | Err(nix::errno::Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        match self.signals.read_signal()?.map(|signal| signal.ssi_signo as i32) {
            // A refusal has raised the alarm.
            Some(libc::SIGHUP) => drop(self.reload()),
            Some(_) => return Ok(false),
            None => {}
        }
        // No client is waiting, or one hung up; neither concerns the router.
        if let Some(Ok((client, command))) = self.control.as_ref().map(ControlSocket::accept) {
            let _ = self.execute(client, command);
        }
        // The first worker sends the probes, and may be asleep while a reload or a name's records change them.
        if self.keeper.state().config.policy.peers.iter().any(|peer| peer.probe_interval_ms.is_some()) {
            self.monitor.handles[0].alert();
        }
        Ok(!self.monitor.workers().has_failed())
    }

    /// Lets open transactions end, for as long as the configuration allows or until another signal.
    fn drain(&mut self) -> anyhow::Result<()> {
        let open = |monitor: &Monitor| {
            monitor.handles.iter().map(|worker| worker.counters.get(Counter::OpenTransactions)).sum::<u64>()
        };
        let timeout = self.keeper.state().config.drain_timeout;
        if open(&self.monitor) == 0 || self.monitor.workers().has_failed() {
            return Ok(());
        }
        self.keeper.start_draining();
        // The unit's own limit is for a router that hangs.
        notify(&[NotifyState::ExtendTimeoutUsec((timeout + Duration::from_secs(10)).as_micros() as u32)]);
        let (line, deadline) = (
            format!("stopping, and waiting for {} open transaction(s)", open(&self.monitor)),
            Instant::now() + timeout,
        );
        tracing::info!("{line}");
        self.status_line.show(line);
        while self.attend(Duration::from_millis(20))? && open(&self.monitor) > 0 && Instant::now() < deadline
        {
        }
        if open(&self.monitor) > 0 {
            tracing::warn!("giving up on {} open transaction(s)", open(&self.monitor));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        let mode = self.monitor.workers().mode;
        let state = self.keeper.state();
        let table = state.generation.as_ref().map_or("no table, so calls get 503".to_owned(), |live| {
            format!("generation {}, {} rows", live.number(), live.manifest.census.rows)
        });
        let alarms = if state.alarms.is_empty() {
            String::new()
        } else {
            format!("; {} ALARM(S), see portway status", state.alarms.len())
        };
        format!("{table}; {} {} worker(s){alarms}", self.monitor.handles.len(), mode.name())
    }

    fn execute(&self, client: Client, command: anyhow::Result<Command>) -> std::io::Result<()> {
        match command {
            Ok(Command::Refresh) => client.reply(self.keeper.refresh().map_err(Into::into)),
            Ok(Command::LiveBase) => client.reply(Ok(self.keeper.live_base())),
            Ok(Command::Reload) => client.reply(self.reload()),
            Ok(Command::Status) => client.reply(Ok(self.monitor.status())),
            Ok(Command::Trace(prefix)) => match start_trace(&self.keeper.live.taps, prefix.as_deref()) {
                Ok(stream_to) => return client.reply(Ok(())).map(stream_to),
                Err(error) => client.reply(Err::<(), _>(error)),
            },
            Err(error) => client.reply(Err::<(), _>(error)),
        }
        .map(drop)
    }

    /// Returns the new configuration's warnings.
    fn reload(&self) -> anyhow::Result<Vec<String>> {
        ensure!(
            self.settings.config_path.is_some(),
            "the router was started without --config, so there is nothing to reload"
        );
        let warnings = self.load_again().inspect_err(|error| {
            self.keeper.state().raise(
                Alarm::RefusedConfig,
                format!("the new configuration is refused, and the old one stays: {error:#}"),
            );
            // The alarm stands already, and the old file stays open.
            let _ = self.keeper.reopen_records();
        })?;
        tracing::info!("the configuration is reloaded");
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(warnings)
    }

    fn load_again(&self) -> anyhow::Result<Vec<String>> {
        let config = self.settings.load_for_serving()?;
        let (old, new) = (self.keeper.state().config.startup.clone(), &config.startup);
        let changes = [
            ("data", old.data != new.data),
            ("workers", old.workers != new.workers),
            ("io", old.io.mode != new.io.mode),
            ("interfaces", old.io.interfaces != new.io.interfaces),
            ("busy_poll", old.io.busy_poll != new.io.busy_poll),
            (
                "listen",
                old.listen != new.listen
                    || old.enum_listen != new.enum_listen
                    || old.http_listen != new.http_listen,
            ),
            ("[fleet]", old.fleet != new.fleet),
            ("dip_cache_size", old.dip_cache_size != new.dip_cache_size),
        ];
        if let Some((key, _)) = changes.iter().find(|(_, is_changed)| *is_changed) {
            bail!("`{key}` has changed, and that needs a restart");
        }
        if !config.drops_acks {
            self.keeper.listeners.iter().try_for_each(Listener::keep_acks)?;
            self.monitor.workers().xdp.iter().try_for_each(Xdp::keep_acks)?;
        }
        self.keeper.replace_config(config.clone()).map(|()| config.warnings)
    }
}

/// Other threads share the workers, so nothing else would stop them after an error.
impl Drop for Router {
    fn drop(&mut self) {
        let _ = self.monitor.workers().stop();
    }
}

fn log_datapath(workers: &Workers, asked: IoMode) {
    let name = workers.mode.name();
    match &workers.passed_over[..] {
        [] if asked == IoMode::Auto => {
            let interface = if workers.mode == IoMode::Xdp { "AF_XDP" } else { "io_uring" };
            tracing::info!("using the {name} datapath, because {interface} is available")
        }
        [] => tracing::info!("using the {name} datapath, as configured"),
        reasons => {
            reasons.iter().for_each(|reason| tracing::warn!("using the {name} datapath, because {reason}"))
        }
    }
    for interface in workers.xdp.iter().flat_map(Xdp::interfaces) {
        tracing::info!("AF_XDP on {interface}");
    }
}

/// `None` for a data directory that can only be read.
fn open_for_writing(store: &Store) -> anyhow::Result<Option<(ControlSocket, Incoming)>> {
    let data = store.root();
    let opened = ControlSocket::bind(data).and_then(|control| {
        // Made now so that they are the service's own, whoever runs the first build.
        store.create_directories().map_err(std::io::Error::other)?;
        Ok((control, Incoming::open(data)?))
    });
    match opened {
        Ok(opened) => Ok(Some(opened)),
        Err(error) if store.newest()?.is_none() => bail!("cannot use {}: {error}", data.display()),
        Err(error) => {
            tracing::warn!(
                "cannot write to {}: {error}; status, reload and incoming/ are off",
                data.display()
            );
            Ok(None)
        }
    }
}

/// Starts `count` workers, and the stream threads beside them.
fn start_answering(
    keeper: &Keeper,
    stream_listeners: &[StreamListener],
    io: &IoSettings,
    (mail, count): (Mail, usize),
    secret: Secret,
) -> std::io::Result<(Workers, StreamThreads)> {
    let answering = |index, worker, counters| {
        let (addresses, memory) = (keeper.addresses.clone(), Arc::clone(&keeper.memory));
        let helpers = Helpers {
            dipper: keeper.dipper.clone(),
            lessons: keeper.lessons.clone(),
            recorder: keeper.exports.records.recorder(),
            worker,
        };
        let engine = Engine::new(secret, addresses, Shard { index, count }, counters, memory);
        Answering::new(keeper.live.clone(), engine, Some(helpers))
    };
    // With no stream listener, one thread is enough for the connections that we open ourselves.
    let mut streams = StreamThreads::new(if stream_listeners.is_empty() { 1 } else { count }, mail);
    let workers = Workers::start(&keeper.listeners, &streams.links, io, |index, counters| {
        answering(index, index, counters)
    })?;
    let cores = workers.handles.iter().map(|worker| worker.core);
    // Plain tokio is the faster, so `auto` takes that.
    let uses_uring = io.mode == IoMode::Uring;
    streams.start(stream_listeners, keeper.listeners.len(), cores, uses_uring, |beside, counters| {
        answering(count, beside, counters)
    })?;
    Ok((workers, streams))
}
