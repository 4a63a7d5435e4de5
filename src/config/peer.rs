//! The `[[peer]]` tables: the switches and networks that we take calls from and send calls to.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use serde::Deserialize;
use toml::Spanned;

use super::dialect::Dialects;
use super::problem::{Problem, problem, within};
use super::values::{
    CodeValue, Name, NumberPrefix, codes, digits, parse_country, parse_duration, parse_target, text_value,
};
use crate::number::DialPlan;
use crate::route::{
    CallerCheck, Mode, NumberForm, Peer, PeerId, Peers, QueryPolicy, RateLimit, RnPrefix, SourceRule, Target,
};

const MAX_ADDRESSES_PER_PEER: usize = 16;

text_value!(TargetValue(Target) = parse_target);
text_value!(Source(SourceRule) = parse_source);
text_value!(PeerCountry(Option<&'static DialPlan>) = |text| (text != "none").then(|| parse_country(text)).transpose());
text_value!(RnShape(RnPrefix) = RnPrefix::parse);
text_value!(ProbeInterval(Duration) = |text| parse_duration(text, "100ms", "1h"));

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

/// `plan` and `mode` are the defaults. With no table at all, loopback is the one peer.
pub fn compile(
    listed: Vec<PeerKeys>,
    dialects: &Dialects,
    plan: Option<&'static DialPlan>,
    mode: Mode,
) -> Result<Peers, Problem> {
    if listed.is_empty() {
        let loopback = [
            IpNet::from(Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8)),
            IpAddr::from(Ipv6Addr::LOCALHOST).into(),
        ];
        let rules = loopback.map(|network| (SourceRule { network, port: None }, 0));
        return Ok(Peers::new(
            vec![Peer { name: "loopback".to_owned(), plan, mode, ..Peer::default() }],
            rules.to_vec(),
        ));
    }
    let mut peers: Vec<Peer> = Vec::new();
    let mut names = std::collections::HashSet::new();
    let mut rules: HashMap<SourceRule, PeerId> = HashMap::new();
    for keys in listed {
        let name = keys.name.get_ref().0.clone();
        if !names.insert(name.clone()) {
            return Err(problem(&keys.name, format!("an earlier peer is named {name:?} too")));
        }
        if keys.to.len() > MAX_ADDRESSES_PER_PEER {
            return Err(problem(
                &keys.name,
                format!("a peer has at most {MAX_ADDRESSES_PER_PEER} `to` addresses"),
            ));
        }
        if let Some(learn) = keys.learn.as_ref().filter(|learn| *learn.get_ref() && !keys.trusted) {
            return Err(problem(learn, "only a trusted peer can be learned from"));
        }
        for source in &keys.from {
            if let Some(other) =
                rules.insert(source.get_ref().0, peers.len()).and_then(|other| peers.get(other))
            {
                return Err(problem(source, format!("this source already belongs to peer {:?}", other.name)));
            }
        }
        let plan = keys.country.map_or(plan, |country| country.0);
        let reads = keys.reads.as_ref().map(|name| dialects.named(name)).transpose()?;
        let is_national =
            reads.as_ref().is_some_and(|dialect| dialect.number_form == Some(NumberForm::National));
        if let Some(name) = keys.reads.as_ref().filter(|_| is_national && plan.is_none()) {
            return Err(problem(
                name,
                "this dialect's numbers are national, so the peer or [network] needs a `country`",
            ));
        }
        peers.push(Peer {
            name,
            to: keys.to.into_iter().map(|target| target.0).collect(),
            trusted: keys.trusted,
            disabled: keys.disabled,
            tenant: keys.tenant.map(|tenant| tenant.0).unwrap_or_default(),
            plan,
            reads,
            dialect: keys.dialect.map(|name| dialects.named(&name)).transpose()?,
            rn_prefixes: keys.rn_prefixes.into_iter().map(|shape| shape.0).collect(),
            force_rport: keys.force_rport,
            redirect_unchanged: keys.redirect_unchanged,
            mode: keys.mode.unwrap_or(mode),
            query: keys.query,
            is_learned_from: keys.learn.is_some_and(Spanned::into_inner),
            caller_check: keys.caller_check.map(|table| caller_check(table, plan)).transpose()?,
            ignores_record_route: keys.ignores_record_route,
            large_over_udp: keys.large_over_udp,
            probe_interval_ms: keys.probe_interval.map(|interval| interval.0.as_millis() as u64),
            rate_limit: within(keys.max_calls_per_second, "max_calls_per_second", 1..=10_000_000)?
                .map(RateLimit::per_second),
            counter_slot: Default::default(),
        });
    }
    Ok(Peers::new(peers, rules.into_iter().collect()))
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

fn parse_source(text: &str) -> Result<SourceRule, String> {
    let network =
        |text: &str| text.parse::<IpNet>().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    let with_port = || {
        let (address, port) = text.rsplit_once(':')?;
        let address = address.strip_prefix('[').map_or(Some(address), |inside| inside.strip_suffix(']'))?;
        Some((network(address)?, Some(port.parse().ok().filter(|&port| port != 0)?)))
    };
    let (network, port) = network(text)
        .map(|network| (network, None))
        .or_else(with_port)
        .ok_or("give an address, a network such as 198.51.100.0/24, or an address and a port")?;
    Ok(SourceRule { network: network.trunc(), port })
}
