//! The threads that work beside a router's calls. They end with the process, and whatever they are
//! doing then is safe to cut short.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::alarm::Alarm;
use super::incoming::Incoming;
use super::keeper::Keeper;
use super::learner::Learner;
use super::member::{Auditor, BEAT};
use super::merger::Merger;
use super::watch::Monitor;

/// How often the data directory is looked at for work that nobody has announced.
const TICK: Duration = Duration::from_millis(100);

/// With no `incoming`, the data directory cannot be written.
pub fn start(monitor: &Arc<Monitor>, incoming: Option<Incoming>) -> io::Result<()> {
    let keeper = &monitor.keeper;
    every(Duration::from_secs(1), "sampler", monitor, |monitor| monitor.sample())?;
    let mut merger = incoming.is_some().then(Merger::default);
    every(TICK, "keeper", keeper, move |keeper| {
        keeper.poll();
        // Often enough that the kernel's count cannot wrap unseen.
        keeper.listeners.iter().for_each(|listener| _ = listener.acks_dropped());
        let failure = keeper.exports.records.failure();
        keeper.state().set_alarm(Alarm::RecordsFailing, failure);
        keeper.member.iter().for_each(|member| member.check_alarms(keeper));
        merger.iter_mut().for_each(|merger| merger.step(keeper));
    })?;
    every(Duration::from_secs(1), "resolver", keeper, |keeper| keeper.refresh_names())?;
    if keeper.member.is_some() {
        join_the_fleet(keeper)?;
    }
    let mut learner = Learner::default();
    every(5 * TICK, "learner", keeper, move |keeper| learner.step(keeper, &keeper.learner_counters))?;
    incoming.map_or(Ok(()), |mut incoming| {
        every(TICK, "incoming", keeper, move |keeper| while incoming.apply_next(keeper) {})
    })
}

fn join_the_fleet(keeper: &Arc<Keeper>) -> io::Result<()> {
    let mut auditor = Auditor::default();
    every(Duration::ZERO, "follower", keeper, |keeper| {
        keeper.member.iter().for_each(|member| member.follow(keeper))
    })?;
    every(BEAT, "reporter", keeper, |keeper| keeper.member.iter().for_each(|member| member.report(keeper)))?;
    every(2 * TICK, "auditor", keeper, move |keeper| {
        keeper.member.iter().for_each(|member| auditor.step(keeper, member))
    })
}

fn every<T: Send + Sync + 'static>(
    interval: Duration,
    name: &str,
    subject: &Arc<T>,
    mut work: impl FnMut(&Arc<T>) + Send + 'static,
) -> io::Result<()> {
    let subject = Arc::clone(subject);
    let repeat = move || {
        loop {
            work(&subject);
            thread::sleep(interval);
        }
    };
    thread::Builder::new().name(name.to_owned()).spawn(repeat).map(drop)
}
