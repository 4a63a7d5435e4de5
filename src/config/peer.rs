//! The `[[peer]]` tables: the switches and networks that we take calls from and send calls to.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use serde::Deserialize;
use toml::Spanned;

use super::dialect::Dialects;
use super::problem::{Problem, problem, within};
use super::values::{
    CodeValue, HostPort, Name, NumberPrefix, OwnAddress, ProgressTimeout, codes, digits, parse_duration,
    parse_failover_codes, parse_host, parse_target, text_value,
};
use crate::import::parse_country;
use crate::number::DialPlan;
use crate::route::{
    CallerCheck, Dialect, Failover, HeaderFilter, Mode, NumberForm, Peer, PeerId, Peers, QueryPolicy,
    RateLimit, RnPrefix, SourceRule, Target,
};

const MAX_ADDRESSES_PER_PEER: usize = 16;
const MAX_NAMES_PER_PEER: usize = 64;
const MAX_TECH_PREFIXES: usize = 64;

text_value!(TargetValue(Target) = parse_target);
text_value!(Source(Sender) = parse_sender);
text_value!(TechPrefix(String) = parse_tech_prefix);
text_value!(PeerCountry(Option<&'static DialPlan>) = |text| (text != "none").then(|| parse_country(text)).transpose());
text_value!(RnShape(RnPrefix) = RnPrefix::parse);
text_value!(ProbeInterval(Duration) = |text| parse_duration(text, "100ms", "1h"));

/// One entry of a `from`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Sender {
    Addresses(SourceRule),
    Name(String, Option<u16>),
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PeerKeys {
    name: Spanned<Name>,
    #[serde(default)]
    from: Vec<Spanned<Source>>,
    #[serde(default)]
    to: Vec<TargetValue>,
    #[serde(default)]
    trusted: bool,
    #[serde(default)]
    disabled: bool,
    send_from: Option<OwnAddress>,
    domain: Option<HostPort>,
    #[serde(default)]
    strip_prefixes: Vec<TechPrefix>,
    trust_domain: Option<bool>,
    failover_codes: Option<Spanned<Vec<u16>>>,
    progress_timeout: Option<ProgressTimeout>,
    mode: Option<Mode>,
    tenant: Option<Name>,
    country: Option<PeerCountry>,
    dialect: Option<Spanned<String>>,
    reads: Option<Spanned<String>>,
    #[serde(default)]
    rn_prefixes: Vec<RnShape>,
    #[serde(default)]
    force_rport: bool,
    #[serde(default)]
    redirect_unchanged: bool,
    #[serde(default)]
    ignores_record_route: bool,
    #[serde(default)]
    large_over_udp: bool,
    probe_interval: Option<ProbeInterval>,
    max_calls_per_second: Option<Spanned<u32>>,
    query: Option<QueryPolicy>,
    learn: Option<Spanned<bool>>,
    caller_check: Option<Spanned<CallerCheckKeys>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct CallerCheckKeys {
    rn: Vec<CodeValue>,
    carriers: Vec<Name>,
    ranges: Vec<NumberPrefix>,
    refuse: bool,
}

/// What a peer has unless it says otherwise.
#[derive(Debug)]
pub struct Defaults {
    pub plan: Option<&'static DialPlan>,
    pub mode: Mode,
    pub failover: Failover,
}

/// With no table at all, loopback is the one peer.
pub fn compile(listed: Vec<PeerKeys>, dialects: &Dialects, defaults: &Defaults) -> Result<Peers, Problem> {
    if listed.is_empty() {
        let loopback = [
            IpNet::from(Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8)),
            IpAddr::from(Ipv6Addr::LOCALHOST).into(),
        ];
        let rules = loopback.map(|network| (SourceRule { network, port: None }, 0));
        return Ok(Peers::new(
            vec![Peer {
                name: "loopback".to_owned(),
                plan: defaults.plan,
                mode: defaults.mode,
                ..Peer::default()
            }],
            rules.to_vec(),
        ));
    }
    let mut peers: Vec<Peer> = Vec::new();
    let mut names = std::collections::HashSet::new();
    let mut senders: HashMap<Sender, PeerId> = HashMap::new();
    for keys in listed {
        let name = &keys.name.get_ref().0;
        if !names.insert(name.clone()) {
            return Err(problem(&keys.name, format!("an earlier peer is named {name:?} too")));
        }
        for source in &keys.from {
            if let Some(other) =
                senders.insert(source.get_ref().0.clone(), peers.len()).and_then(|other| peers.get(other))
            {
                return Err(problem(source, format!("this source already belongs to peer {:?}", other.name)));
            }
        }
        peers.push(peer(keys, dialects, defaults)?);
    }
    let rules = senders.into_iter().filter_map(|(sender, id)| {
        if let Sender::Addresses(rule) = sender { Some((rule, id)) } else { None }
    });
    Ok(Peers::new(peers, rules.collect()))
}

fn peer(keys: PeerKeys, dialects: &Dialects, defaults: &Defaults) -> Result<Peer, Problem> {
    let name_in = |source: &Spanned<Source>| {
        if let Sender::Name(host, port) = &source.get_ref().0 { Some((host.clone(), *port)) } else { None }
    };
    let from_names: Vec<_> = keys.from.iter().filter_map(name_in).collect();
    for (count, most, what) in [
        (keys.to.len(), MAX_ADDRESSES_PER_PEER, "`to` addresses"),
        (from_names.len(), MAX_NAMES_PER_PEER, "host names in `from`"),
        (keys.strip_prefixes.len(), MAX_TECH_PREFIXES, "`strip_prefixes`"),
    ] {
        if count > most {
            return Err(problem(&keys.name, format!("a peer has at most {most} {what}")));
        }
    }
    if let Some(learn) = keys.learn.as_ref().filter(|learn| *learn.get_ref() && !keys.trusted) {
        return Err(problem(learn, "only a trusted peer can be learned from"));
    }
    let plan = keys.country.map_or(defaults.plan, |country| country.0);
    let reads = keys.reads.as_ref().map(|name| dialects.named(name)).transpose()?;
    let is_national = reads.as_ref().is_some_and(|dialect| dialect.number_form == Some(NumberForm::National));
    if let Some(name) = keys.reads.as_ref().filter(|_| is_national && plan.is_none()) {
        return Err(problem(
            name,
            "this dialect's numbers are national, so the peer or [network] needs a `country`",
        ));
    }
    let dialect = keys.dialect.map(|name| dialects.named(&name)).transpose()?;
    let domain =
        keys.domain.map(|HostPort((host, port))| port.map_or(host.clone(), |port| format!("{host}:{port}")));
    let mut strip_prefixes: Vec<String> = keys.strip_prefixes.into_iter().map(|prefix| prefix.0).collect();
    strip_prefixes.sort_by_key(|prefix| std::cmp::Reverse(prefix.len()));
    Ok(Peer {
        name: keys.name.into_inner().0,
        to: keys.to.into_iter().map(|target| Target { domain: domain.clone(), ..target.0 }).collect(),
        from_names,
        send_from: keys.send_from.map(|address| address.0),
        failover: Failover {
            codes: keys
                .failover_codes
                .map_or_else(|| Ok(defaults.failover.codes.clone()), parse_failover_codes)?,
            progress_timeout_ms: keys
                .progress_timeout
                .map(|timeout| timeout.0.as_millis() as u64)
                .or(defaults.failover.progress_timeout_ms),
        },
        strip_prefixes,
        header_filter: header_filter(dialect.as_deref(), keys.trust_domain.unwrap_or(true)),
        trusted: keys.trusted,
        disabled: keys.disabled,
        tenant: keys.tenant.map(|tenant| tenant.0).unwrap_or_default(),
        plan,
        reads,
        dialect,
        rn_prefixes: keys.rn_prefixes.into_iter().map(|shape| shape.0).collect(),
        force_rport: keys.force_rport,
        redirect_unchanged: keys.redirect_unchanged,
        mode: keys.mode.unwrap_or(defaults.mode),
        query: keys.query,
        is_learned_from: keys.learn.is_some_and(Spanned::into_inner),
        caller_check: keys.caller_check.map(|table| caller_check(table, plan)).transpose()?,
        ignores_record_route: keys.ignores_record_route,
        large_over_udp: keys.large_over_udp,
        probe_interval_ms: keys.probe_interval.map(|interval| interval.0.as_millis() as u64),
        rate_limit: within(keys.max_calls_per_second, "max_calls_per_second", 1..=10_000_000)?
            .map(RateLimit::per_second),
        counter_slot: Default::default(),
    })
}

fn header_filter(dialect: Option<&Dialect>, is_in_trust_domain: bool) -> Option<Arc<HeaderFilter>> {
    let Dialect { headers, removed_headers, .. } = dialect.unwrap_or(Dialect::standard());
    let replaced = headers.iter().map(|header| header.name.clone()).collect();
    (!is_in_trust_domain || !headers.is_empty() || !removed_headers.is_empty()).then(|| {
        Arc::new(HeaderFilter {
            removed: removed_headers.clone(),
            replaced,
            is_outside_trust_domain: !is_in_trust_domain,
        })
    })
}

fn parse_tech_prefix(text: &str) -> Result<String, String> {
    let is_sound = (1..=32).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*#+-_.".contains(&byte));
    is_sound
        .then(|| text.to_owned())
        .ok_or_else(|| "a tech prefix is 1 to 32 letters, digits, *, #, +, -, _ or full stops".to_owned())
}

fn caller_check(
    table: Spanned<CallerCheckKeys>,
    plan: Option<&'static DialPlan>,
) -> Result<CallerCheck, Problem> {
    let keys = table.get_ref();
    if keys.rn.is_empty() && keys.carriers.is_empty() && keys.ranges.is_empty() {
        return Err(problem(
            &table,
            "caller_check needs the `rn`, `carriers` or `ranges` that this peer serves",
        ));
    }
    let carriers = keys.carriers.iter().map(|name| name.0.clone()).collect();
    Ok(CallerCheck {
        rns: codes(&keys.rn, plan),
        carriers,
        ranges: digits(&keys.ranges),
        refuses: keys.refuse,
    })
}

fn parse_sender(text: &str) -> Result<Sender, String> {
    let network =
        |text: &str| text.parse::<IpNet>().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    let with_port = || {
        let (address, port) = text.rsplit_once(':')?;
        let address = address.strip_prefix('[').map_or(Some(address), |inside| inside.strip_suffix(']'))?;
        Some((network(address)?, Some(port.parse().ok().filter(|&port| port != 0)?)))
    };
    let rule = network(text).map(|network| (network, None)).or_else(with_port);
    let name = || parse_host(text).ok().map(|(host, port)| Sender::Name(host.to_ascii_lowercase(), port));
    (rule
        .map(|(network, port)| Sender::Addresses(SourceRule { network: network.trunc(), port }))
        .or_else(name))
    .ok_or_else(|| {
        "give an address, a network such as 198.51.100.0/24 or a host name, with or without a port".to_owned()
    })
}
