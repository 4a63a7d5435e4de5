//! The `[sip]` table: the listeners, and how calls are redirected and proxied.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, problem, within};
use super::values::{
    CacheTime, HostPort, ProgressTimeout, parse_address, parse_duration, parse_failover_codes,
    split_transport, text_value,
};
use crate::engine::MAX_LISTENERS;
use crate::route::{
    Advertised, Failover, Mode, Peers, ProxyPolicy, PublicAddress, RedirectPolicy, Transport,
};
use crate::sip::DEFAULT_PORT;

/// Time for the request to be sent three times.
const DEFAULT_RESPONSE_TIMEOUT_MS: u64 = 3000;
const DEFAULT_BATCH_WAIT: Duration = Duration::from_millis(1);
const DEFAULT_TRANSACTION_MEMORY_MB: u64 = 512;

text_value!(ListenAddress((Transport, SocketAddr)) = parse_listen);
text_value!(ResponseTimeout(Duration) = |text| parse_duration(text, "100ms", "32s"));
text_value!(BatchWait(Duration) = |text| parse_duration(text, "0s", "2ms"));

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SipKeys {
    listen: Option<Spanned<Vec<ListenAddress>>>,
    mode: Option<Mode>,
    advertise: BTreeMap<String, Spanned<HostPort>>,
    dscp: Option<Spanned<u8>>,
    failover_codes: Option<Spanned<Vec<u16>>>,
    progress_timeout: Option<ProgressTimeout>,
    redirect_code: Option<Spanned<u16>>,
    redirect_expires: Option<CacheTime>,
    filter_acks: Option<bool>,
    response_timeout: Option<ResponseTimeout>,
    batch_wait: Option<BatchWait>,
    transaction_memory_mb: Option<Spanned<u64>>,
}

#[derive(Debug)]
pub struct Sip {
    pub listen: Vec<(Transport, SocketAddr)>,
    pub drops_acks: bool,
    pub advertised: Advertised,
    pub dscp: u8,
    pub redirect: RedirectPolicy,
    pub proxy: ProxyPolicy,
}

impl SipKeys {
    /// The mode of the peers that state none.
    pub fn default_mode(&self) -> Mode {
        self.mode.unwrap_or_default()
    }

    /// That of the peers that state none.
    pub fn default_failover(&self) -> Result<Failover, Problem> {
        Ok(Failover {
            codes: self.failover_codes.clone().map_or(Ok(Failover::default().codes), parse_failover_codes)?,
            progress_timeout_ms: self.progress_timeout.as_ref().map(|timeout| timeout.0.as_millis() as u64),
        })
    }
}

pub fn compile(keys: SipKeys, peers: &Peers, serves_enum: bool) -> Result<Sip, Problem> {
    let proxy = ProxyPolicy {
        is_used: peers.iter().any(|peer| peer.is_proxied()),
        has_probes: peers.iter().any(|peer| peer.probe_interval_ms.is_some() && !peer.disabled),
        default_mode: keys.default_mode(),
        response_timeout_ms: keys
            .response_timeout
            .map_or(DEFAULT_RESPONSE_TIMEOUT_MS, |timeout| timeout.0.as_millis() as u64),
        batch_wait: keys.batch_wait.map_or(DEFAULT_BATCH_WAIT, |wait| wait.0),
        transaction_bytes: within(keys.transaction_memory_mb, "transaction_memory_mb", 1..=1 << 20)?
            .unwrap_or(DEFAULT_TRANSACTION_MEMORY_MB)
            << 20,
    };
    Ok(Sip {
        listen: listen(keys.listen, serves_enum)?,
        advertised: advertised(keys.advertise)?,
        dscp: within(keys.dscp, "dscp", 0..=63)?.unwrap_or(0),
        drops_acks: keys.filter_acks.unwrap_or(true) && !proxy.is_used,
        redirect: RedirectPolicy {
            is_permanent: within(keys.redirect_code, "redirect_code", 301..=302)? == Some(301),
            expires_seconds: keys.redirect_expires.map(|time| time.0.as_secs() as u32),
        },
        proxy,
    })
}

fn listen(
    listen: Option<Spanned<Vec<ListenAddress>>>,
    serves_enum: bool,
) -> Result<Vec<(Transport, SocketAddr)>, Problem> {
    let Some(listen) = listen else {
        return Ok(vec![(Transport::Udp, (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into())]);
    };
    let addresses: Vec<_> = listen.get_ref().iter().map(|address| address.0).collect();
    if !(usize::from(!serves_enum)..=MAX_LISTENERS).contains(&addresses.len()) {
        return Err(problem(&listen, format!("listen takes from 1 to {MAX_LISTENERS} addresses")));
    }
    match addresses
        .iter()
        .enumerate()
        .find(|(at, address)| address.1.port() != 0 && addresses[..*at].contains(address))
    {
        Some((_, (transport, twice))) => {
            Err(problem(&listen, format!("{}:{twice} is listed twice", transport.name())))
        }
        None => Ok(addresses),
    }
}

fn advertised(entries: BTreeMap<String, Spanned<HostPort>>) -> Result<Advertised, Problem> {
    let mut all = Vec::new();
    for (bound, public) in &entries {
        let bound = parse_address(bound, 0)
            .map_err(|reason| problem(public, format!("{bound:?} in advertise: {reason}")))?;
        if all.len() == 2 * MAX_LISTENERS {
            return Err(problem(public, format!("advertise takes at most {} addresses", all.len())));
        }
        let (host, port) = public.get_ref().0.clone();
        all.push(PublicAddress { bound, host, port });
    }
    all.sort_by_key(|entry| entry.bound.port() == 0);
    Ok(Advertised(all))
}

fn parse_listen(text: &str) -> Result<(Transport, SocketAddr), String> {
    let (transport, address) = split_transport(text)?;
    Ok((transport, address.parse().map_err(|_| "give an IP address and a port, as in udp:192.0.2.2:5060")?))
}
