//! Which addresses and ports the XDP program steers: each listener's, while the host has that address.
//! So an address that moves to another host takes its traffic with it.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::bpf::MapKind;
use super::program::{Endpoints, endpoint_key, endpoint_value};

/// Wildcard listeners have one for each of the host's addresses. Any further ones are left to the kernel.
const MAX_ENDPOINTS: usize = 4096;

#[derive(Debug)]
pub struct Steering {
    pub endpoints: Endpoints,
    listeners: Vec<SocketAddr>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// For each listener.
    drops_acks: Vec<bool>,
    /// Each with the position of its listener.
    steered: HashMap<SocketAddr, usize>,
}

impl Steering {
    /// With each listener comes whether its ACKs may be dropped.
    pub fn new(listeners: impl Iterator<Item = (SocketAddr, bool)>) -> io::Result<Self> {
        let (listeners, drops_acks) = listeners.unzip();
        let state = Mutex::new(State { drops_acks, steered: HashMap::new() });
        Ok(Self { endpoints: Endpoints::new(MapKind::Hash, MAX_ENDPOINTS as u32)?, listeners, state })
    }

    pub fn follow(&self, own_addresses: &[IpAddr]) -> io::Result<()> {
        let endpoints_of = |(index, listener): (usize, &SocketAddr)| {
            let (listener, port) = (listener.ip(), listener.port());
            let is_served = move |own: &&IpAddr| {
                **own == listener || listener.is_unspecified() && own.is_ipv4() == listener.is_ipv4()
            };
            own_addresses
                .iter()
                .filter(is_served)
                .filter(|own| is_steerable(own))
                .map(move |&own| (SocketAddr::new(own, port), index))
        };
        let wanted: HashMap<_, _> =
            self.listeners.iter().enumerate().flat_map(endpoints_of).take(MAX_ENDPOINTS).collect();
        let state = &mut *self.state();
        for (gone, _) in state.steered.extract_if(|endpoint, _| !wanted.contains_key(endpoint)) {
            self.endpoints.remove(endpoint_key(gone))?;
        }
        for (endpoint, listener) in wanted {
            if !state.steered.contains_key(&endpoint) {
                self.endpoints.set(
                    endpoint_key(endpoint),
                    endpoint_value(listener as u16, state.drops_acks[listener]),
                )?;
                state.steered.insert(endpoint, listener);
            }
        }
        Ok(())
    }

    /// From now on every ACK reaches a worker.
    pub fn keep_acks(&self) -> io::Result<()> {
        let mut state = self.state();
        state.drops_acks.fill(false);
        let keep = |(&endpoint, &listener): (&SocketAddr, &usize)| {
            self.endpoints.set(endpoint_key(endpoint), endpoint_value(listener as u16, false))
        };
        state.steered.iter().try_for_each(keep)
    }

    pub fn is_steering(&self) -> bool {
        !self.state().steered.is_empty()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The wire must not reach a loopback listener, and a link-local address is ours on one link only.
fn is_steerable(address: &IpAddr) -> bool {
    !address.is_loopback() && !matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
