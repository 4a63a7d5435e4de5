//! The addresses of an ENUM or SIP source. Only the first query waits for a host name to be looked up: after that the
//! known addresses serve while newer ones are sought.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::finding::Finding;
use super::{Failure, RETRY_LOOKUP_AFTER, look_up, name_resolver};
use crate::route::{Source, Target};

/// For one query. They share its time.
const MOST_ADDRESSES_TRIED: usize = 3;

#[derive(Debug)]
pub struct Server(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    target: Target,
    /// `None` until the first lookup has ended. The address that last answered is first.
    addresses: watch::Sender<Option<Result<Vec<SocketAddr>, String>>>,
    next_lookup: Mutex<Instant>,
}

impl Server {
    pub fn new(target: &Target) -> Self {
        let addresses = watch::Sender::new(target.address().map(|address| Ok(vec![address])));
        Self(Arc::new(Shared { target: target.clone(), addresses, next_lookup: Mutex::new(Instant::now()) }))
    }

    pub fn target(&self) -> &Target {
        &self.0.target
    }

    /// Has `ask` try its addresses in turn, each with a deadline of its own.
    pub async fn ask<F: Future<Output = Result<Finding, Failure>>>(
        &self,
        source: &Source,
        deadline: Instant,
        ask: impl Fn(SocketAddr, Instant) -> F,
    ) -> Result<Finding, Failure> {
        self.look_up_if_due(source);
        let mut changes = self.0.addresses.subscribe();
        let known = timeout_at(deadline, changes.wait_for(Option::is_some))
            .await
            .ok()
            .and_then(|known| known.ok()?.clone());
        let mut addresses = known.ok_or(Failure::TimedOut)?.map_err(Failure::Refused)?;
        addresses.retain(|address| source.from.is_none_or(|from| from.is_ipv4() == address.is_ipv4()));
        addresses.truncate(MOST_ADDRESSES_TRIED);
        let mut outcome = Err(Failure::Refused("its name has no address that `from` can reach".to_owned()));
        for (turn, &address) in addresses.iter().enumerate() {
            let now = Instant::now();
            outcome =
                ask(address, now + deadline.duration_since(now) / (addresses.len() - turn) as u32).await;
            if outcome.is_ok() {
                break;
            }
            self.0.addresses.send_modify(|known| {
                known.iter_mut().flatten().for_each(|all| all.sort_by_key(|&other| other == address))
            });
        }
        outcome
    }

    fn look_up_if_due(&self, source: &Source) {
        let mut next_lookup = self.0.next_lookup.lock();
        if self.0.target.address().is_some() || *next_lookup > Instant::now() {
            return;
        }
        *next_lookup = Instant::now() + RETRY_LOOKUP_AFTER;
        let (shared, name_servers) = (Arc::clone(&self.0), source.name_servers.clone());
        tokio::spawn(async move {
            match async { look_up(&name_resolver(&name_servers)?, &shared.target).await }.await {
                Ok((found, valid_until)) => {
                    // However short the records' life, calls must not each cause a lookup.
                    *shared.next_lookup.lock() =
                        Instant::from_std(valid_until).max(Instant::now() + RETRY_LOOKUP_AFTER / 5);
                    shared
                        .addresses
                        .send_replace(Some(Ok(found.iter().map(|resolved| resolved.address).collect())));
                }
                // Old addresses are more likely right than none.
                Err(_) if matches!(*shared.addresses.borrow(), Some(Ok(_))) => {}
                Err(error) => drop(
                    shared.addresses.send_replace(Some(Err(format!("its name cannot be resolved: {error}")))),
                ),
            }
        });
    }
}
