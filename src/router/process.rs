//! A router's main thread: signals, the control socket, reloads, and a graceful stop.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use super::control_server::{Client, ControlSocket};
use super::reload::check_needs_no_restart;
use super::startup::{self, Parts};
use super::systemd::{StatusLine, notify, start_watchdog};
use super::{Command, Settings};
use crate::config::HttpListener;
use crate::engine::{Addresses, Counter};
use crate::io::{Listener, Xdp};
use crate::live::Alarm;
use crate::watch::{Monitor, start_trace};

#[derive(Debug)]
pub struct Router {
    settings: Settings,
    signals: SignalFd,
    parts: Parts,
    status_line: StatusLine,
    /// Another process is to finish the calls that are ringing.
    stops_at_once: bool,
}

impl Router {
    /// Returns once calls are being answered. Must be called before any other thread starts,
    /// so that all inherit its blocking of signals.
    pub fn start(settings: Settings) -> anyhow::Result<Self> {
        let handled = SigSet::from_iter([
            Signal::SIGTERM,
            Signal::SIGINT,
            Signal::SIGQUIT,
            Signal::SIGHUP,
            Signal::SIGUSR1,
        ]);
        handled.thread_block()?;
        let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;

        let parts = startup::start(settings.load_for_serving()?)?;
        start_watchdog(parts.monitor.handles.clone())?;
        notify(&[NotifyState::Ready]);
        Ok(Self { settings, signals, parts, status_line: StatusLine::default(), stops_at_once: false })
    }

    pub fn addresses(&self) -> &Addresses {
        &self.parts.addresses
    }

    pub fn http_listeners(&self) -> &[HttpListener] {
        &self.parts.monitor.http
    }

    /// Runs until SIGTERM, SIGINT or SIGQUIT.
    pub fn run(mut self) -> anyhow::Result<()> {
        loop {
            let line = self.describe();
            self.status_line.show(line);
            if !self.handle_events(Duration::from_millis(500))? {
                break;
            }
        }
        notify(&[NotifyState::Stopping]);
        self.drain()?;
        let status = self.parts.monitor.status();
        let stopped = self.parts.monitor.workers().stop();
        // The next router to take these sockets over may not read them.
        self.parts.listeners.iter().for_each(|listener| drop(listener.keep_icmp_errors(false)));
        self.parts.reloadable.exports.finish();
        stopped.context("a worker failed")?;
        tracing::info!(
            "{}",
            ["stopped".to_owned()].into_iter().chain(status.summary()).collect::<Vec<_>>().join("; ")
        );
        Ok(())
    }

    /// Handles what comes within `wait`. False if the router is to stop.
    fn handle_events(&mut self, wait: Duration) -> anyhow::Result<bool> {
        ensure!(!self.parts.monitor.streams.has_failed(), "a stream thread has ended");
        let sources = [self.signals.as_fd()].into_iter().chain(self.parts.control.as_ref().map(AsFd::as_fd));
        let mut sources: Vec<PollFd> = sources.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
        match poll(&mut sources, wait.as_millis() as u16) {
            Ok(_) | Err(nix::errno::Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        match self.signals.read_signal()?.map(|signal| signal.ssi_signo as i32) {
            // A refusal has raised the alarm.
            Some(libc::SIGHUP) => drop(self.reload()),
            Some(libc::SIGUSR1) => match self.parts.reloadable.reopen_records(&self.parts.config) {
                Ok(()) => tracing::info!("the file of call records is reopened"),
                Err(error) => tracing::error!("{error:#}; call records still go to the old file"),
            },
            Some(signal) => {
                self.stops_at_once = signal == libc::SIGQUIT;
                return Ok(false);
            }
            None => {}
        }
        // No client is waiting, or one hung up; neither concerns the router.
        if let Some(Ok((client, command))) = self.parts.control.as_ref().map(ControlSocket::accept) {
            let _ = self.execute(client, command);
        }
        // The first worker sends the probes, and may be asleep while a reload or a name's records change them.
        if self.parts.config.policy.peers.iter().any(|peer| peer.probe_interval_ms.is_some()) {
            self.parts.monitor.handles[0].alert();
        }
        Ok(!self.parts.monitor.workers().has_failed())
    }

    /// Lets open transactions end, for as long as the configuration allows or until another signal.
    fn drain(&mut self) -> anyhow::Result<()> {
        let open = |monitor: &Monitor| {
            monitor.handles.iter().map(|worker| worker.counters.get(Counter::OpenTransactions)).sum::<u64>()
        };
        let timeout = self.parts.config.drain_timeout;
        if self.stops_at_once || open(&self.parts.monitor) == 0 || self.parts.monitor.workers().has_failed() {
            return Ok(());
        }
        self.parts.table.routing.update(|routing| routing.is_draining = true);
        // The unit's TimeoutStopSec is meant for a router that hangs, not for one that is draining.
        notify(&[NotifyState::ExtendTimeoutUsec((timeout + Duration::from_secs(10)).as_micros() as u32)]);
        let (line, deadline) = (
            format!("stopping, and waiting for {} open transaction(s)", open(&self.parts.monitor)),
            Instant::now() + timeout,
        );
        tracing::info!("{line}");
        self.status_line.show(line);
        while self.handle_events(Duration::from_millis(20))?
            && open(&self.parts.monitor) > 0
            && Instant::now() < deadline
        {}
        if open(&self.parts.monitor) > 0 {
            tracing::warn!("giving up on {} open transaction(s)", open(&self.parts.monitor));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        let backend = self.parts.monitor.workers().backend;
        let raised = self.parts.alarms.raised().len();
        let live = self.parts.table.generation().filter(|live| !live.manifest.lacks_table);
        let table = live.map_or("no table, so calls get 503".to_owned(), |live| {
            format!("generation {}, {} rows", live.number(), live.manifest.census.rows)
        });
        let alarms =
            if raised == 0 { String::new() } else { format!("; {raised} ALARM(S), see portway status") };
        format!("{table}; {} {} worker(s){alarms}", self.parts.monitor.handles.len(), backend.name())
    }

    fn execute(&mut self, client: Client, command: anyhow::Result<Command>) -> std::io::Result<()> {
        match command {
            Ok(Command::Refresh) => client.reply(self.parts.table.refresh().map_err(Into::into)),
            Ok(Command::LiveBase) => client.reply(Ok(self.parts.table.live_base())),
            Ok(Command::Reload) => client.reply(self.reload()),
            Ok(Command::Status) => client.reply(Ok(self.parts.monitor.status())),
            Ok(Command::Trace(prefix)) => {
                match start_trace(&self.parts.reloadable.exports.taps, prefix.as_deref()) {
                    Ok(stream_to) => return client.reply(Ok(())).map(stream_to),
                    Err(error) => client.reply(Err::<(), _>(error)),
                }
            }
            Err(error) => client.reply(Err::<(), _>(error)),
        }
        .map(drop)
    }

    /// Returns the new configuration's warnings.
    fn reload(&mut self) -> anyhow::Result<Vec<String>> {
        ensure!(
            self.settings.config_path.is_some(),
            "the router was started without --config, so there is nothing to reload"
        );
        let warnings = self.load_again().inspect_err(|error| {
            self.parts.alarms.raise(
                Alarm::RefusedConfig,
                format!("the new configuration is refused, and the old one stays: {error:#}"),
            );
            // If this fails too, the alarm is already raised and the old file stays open.
            let _ = self.parts.reloadable.reopen_records(&self.parts.config);
        })?;
        tracing::info!("the configuration is reloaded");
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(warnings)
    }

    fn load_again(&mut self) -> anyhow::Result<Vec<String>> {
        let config = self.settings.load_for_serving()?;
        check_needs_no_restart(&self.parts.config, &config)?;
        if !config.drops_acks {
            self.parts.listeners.iter().try_for_each(Listener::keep_acks)?;
            self.parts.monitor.workers().xdp.iter().try_for_each(Xdp::keep_acks)?;
        }
        self.parts.reloadable.apply(&config)?;
        self.parts.alarms.clear(Alarm::RefusedConfig);
        self.parts.config = config;
        Ok(self.parts.config.warnings.clone())
    }
}

/// Other threads share the workers, so nothing else would stop them after an error.
impl Drop for Router {
    fn drop(&mut self) {
        let _ = self.parts.monitor.workers().stop();
    }
}
