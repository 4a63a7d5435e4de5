//! Checks what spans several keys, fills in the defaults, and builds the policy.

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use toml::Spanned;

use super::values::{CodeValue, NumberPrefix};
use super::{Config, Hep, MAX_WORKERS, Problem, Startup, TlsFiles, dips, fleet, http, schema, zone};
use crate::engine::Memory;
use crate::io::{IoSettings, MAX_LISTENERS};
use crate::number::{DialPlan, PrefixMap};
use crate::route::{
    CallerCheck, Dialect, Mode, Network, Peer, PeerId, Peers, Policy, ProxyPolicy, RateLimit, Route, RouteBy,
    Routes, Selector, SourceRule, Transport,
};
use crate::sip::DEFAULT_PORT;

/// Each gets a `q` of its own, in steps of 0.1.
const MAX_PEERS_PER_ROUTE: usize = 10;
const MAX_ADDRESSES_PER_PEER: usize = 16;
const MAX_INTERFACES: usize = 16;
/// Time for the request to be sent three times.
const DEFAULT_RESPONSE_TIMEOUT_MS: u64 = 3000;
const DEFAULT_BATCH_WAIT: Duration = Duration::from_millis(1);
const DEFAULT_TRANSACTION_MEMORY_MB: u64 = 512;
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_LEARN_INTERVAL: Duration = Duration::from_secs(300);
const DEFAULT_PORTING_WINDOW_SECONDS: i64 = 24 * 3600;

/// Emergency numbers beyond 112 and 911, which count everywhere (3GPP TS 22.101).
const NATIONAL_EMERGENCY_NUMBERS: &[(&str, &[&str])] = &[
    ("AU", &["000", "106"]),
    ("BR", &["190", "192", "193"]),
    ("DE", &["110"]),
    ("FR", &["15", "17", "18", "114"]),
    ("GB", &["999"]),
    ("IE", &["999"]),
    ("JP", &["110", "118", "119"]),
    ("NZ", &["111"]),
    ("RU", &["101", "102", "103", "104"]),
    ("TW", &["110", "119"]),
];

pub(super) fn problem<T>(at: &Spanned<T>, reason: impl Into<String>) -> Problem {
    Problem(Some(at.span()), reason.into())
}

pub fn compile(file: schema::File, directory: &Path) -> Result<Config, Problem> {
    let mut warnings = Vec::new();
    let (http, http_listen) = http::compile(file.http, file.clearing_house, directory, &mut warnings)?;
    let (zone, enum_listen) = zone::compile(file.enum_, !file.route.is_empty())?;
    let startup = Startup {
        data: file.data.map(|data| directory.join(data)),
        workers: within(file.workers, "workers", 1..=MAX_WORKERS)?,
        io: IoSettings {
            mode: file.io,
            interfaces: file.xdp.map_or(Ok(Vec::new()), |xdp| {
                distinct(&xdp.interfaces, "interfaces", 1..=MAX_INTERFACES, |name| name.0.clone())
            })?,
            busy_poll: file.busy_poll.map_or(Duration::ZERO, |time| time.0),
        },
        listen: listen(file.sip.listen, !enum_listen.is_empty())?,
        enum_listen,
        http_listen,
        fleet: file.fleet.map(|table| fleet::compile(table, directory)).transpose()?,
        dip_cache_size: within(file.dip_cache_size, "dip_cache_size", 1000..=100_000_000)?
            .unwrap_or(Memory::DEFAULT_ANSWERS),
    };
    let has_own_numbers = !file.network.rn.is_empty() || !file.network.ranges.is_empty();
    let learn_interval =
        file.network.learn_interval.as_ref().map_or(DEFAULT_LEARN_INTERVAL, |interval| interval.0);
    let network = network(file.network)?;
    let dialects = file.dialect.into_iter().map(|(name, keys)| (name, Arc::new(dialect(keys)))).collect();
    let default_mode = file.sip.mode.unwrap_or_default();
    let peers = peers(file.peer, &dialects, network.plan, default_mode)?;
    let routes = routes(file.route, &peers)?;

    if routes.choose(RouteBy::Emergency).is_none() && !startup.listen.is_empty() {
        warnings.push(
            "emergency calls have no route and get 404; add a [[route]] with emergency = true".to_owned(),
        );
    }
    if has_own_numbers && routes.count() > 0 && routes.choose(RouteBy::Own).is_none() {
        warnings.push(
            "calls to our own numbers have no route and get 404; add a [[route]] with own = true".to_owned(),
        );
    }
    let proxy = ProxyPolicy {
        is_used: peers.iter().any(|peer| peer.is_proxied()),
        default_mode,
        learn_interval,
        response_timeout_ms: file
            .sip
            .response_timeout
            .map_or(DEFAULT_RESPONSE_TIMEOUT_MS, |timeout| timeout.0.as_millis() as u64),
        batch_wait: file.sip.batch_wait.map_or(DEFAULT_BATCH_WAIT, |wait| wait.0),
        transaction_bytes: within(file.sip.transaction_memory_mb, "transaction_memory_mb", 1..=1 << 20)?
            .unwrap_or(DEFAULT_TRANSACTION_MEMORY_MB)
            << 20,
    };
    if proxy.is_used && routes.count() == 0 {
        warnings.push("there is no [[route]], so proxied calls have nowhere to go and get 404".to_owned());
    }
    if peers.networks().next().is_none() {
        warnings.push("no [[peer]] has a `from`, so nobody is served".to_owned());
    }
    let redirect_permanently = within(file.sip.redirect_code, "redirect_code", 301..=302)? == Some(301);
    Ok(Config {
        startup,
        drops_acks: file.sip.filter_acks.unwrap_or(true) && !proxy.is_used,
        drain_timeout: file.drain_timeout.map_or(DEFAULT_DRAIN_TIMEOUT, |time| time.0),
        keep_generations: within(file.keep_generations, "keep_generations", 2..=10_000)?,
        policy: Arc::new(Policy {
            network,
            peers,
            routes,
            redirect_permanently,
            redirect_expires_seconds: file.sip.redirect_expires.map(|time| time.0.as_secs() as u32),
            records_calls: file.call_records.is_some(),
            proxy,
            remote_dips: dips::compile(&file.dip, directory)?,
            zone,
        }),
        resolvers: file.resolvers.into_iter().map(|server| server.0).collect(),
        tls: tls(file.tls)?.relative_to(directory),
        call_records: file.call_records.map(|path| directory.join(path)),
        hep: file
            .hep
            .map(|hep| Hep { password_file: hep.password_file.map(|path| directory.join(path)), ..hep }),
        http,
        warnings,
    })
}

/// A list with a limit, in which nothing comes twice.
pub(super) fn distinct<T, U: PartialEq + std::fmt::Display>(
    list: &Spanned<Vec<T>>,
    key: &str,
    count: RangeInclusive<usize>,
    value: impl Fn(&T) -> U,
) -> Result<Vec<U>, Problem> {
    let values: Vec<U> = list.get_ref().iter().map(value).collect();
    if !count.contains(&values.len()) {
        return Err(problem(list, format!("{key} takes from {} to {} entries", count.start(), count.end())));
    }
    match (1..values.len()).find(|&at| values[..at].contains(&values[at])) {
        Some(twice) => Err(problem(list, format!("{} is listed twice", values[twice]))),
        None => Ok(values),
    }
}

pub(super) fn within<T: PartialOrd + std::fmt::Display>(
    value: Option<Spanned<T>>,
    key: &str,
    range: RangeInclusive<T>,
) -> Result<Option<T>, Problem> {
    match value {
        Some(value) if !range.contains(value.get_ref()) => {
            Err(problem(&value, format!("{key} must be from {} to {}", range.start(), range.end())))
        }
        value => Ok(value.map(Spanned::into_inner)),
    }
}

fn listen(
    listen: Option<Spanned<Vec<super::ListenAddress>>>,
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

fn tls(table: Option<Spanned<TlsFiles>>) -> Result<TlsFiles, Problem> {
    let Some(table) = table else { return Ok(TlsFiles::default()) };
    match table.get_ref() {
        files if files.certificate.is_some() != files.key.is_some() => {
            Err(problem(&table, "`certificate` and `key` go together"))
        }
        files if files.require_client_certificate && files.ca.is_none() => {
            Err(problem(&table, "checking client certificates needs `ca`"))
        }
        _ => Ok(table.into_inner()),
    }
}

fn digits(prefixes: &[NumberPrefix]) -> PrefixMap<()> {
    prefixes.iter().map(|prefix| prefix.0.digits()).collect()
}

fn codes(codes: &[CodeValue]) -> PrefixMap<()> {
    codes.iter().map(|code| code.0.as_bytes()).collect()
}

fn network(keys: schema::Network) -> Result<Network, Problem> {
    if let Some(code) = keys.release_code.as_ref().filter(|code| !matches!(code.get_ref(), 380 | 404 | 410)) {
        return Err(problem(code, "release_code must be 380, 404 or 410"));
    }
    let plan = keys.country.map(|country| country.0);
    let national = NATIONAL_EMERGENCY_NUMBERS
        .iter()
        .filter(|(country, _)| plan.is_some_and(|plan| plan.country == *country));
    let default_emergency = ["112", "911"].iter().chain(national.flat_map(|(_, numbers)| *numbers));
    Ok(Network {
        plan,
        has_stated_covers: keys.covers.is_some(),
        query: keys.query,
        release_code: keys.release_code.map(Spanned::into_inner),
        own_rns: codes(&keys.rn),
        own_cics: codes(&keys.cic),
        ranges: digits(&keys.ranges),
        covers: keys
            .covers
            .as_deref()
            .map(digits)
            .or_else(|| plan.map(|plan| [plan.code].into_iter().collect())),
        emergency: match keys.emergency {
            Some(numbers) => numbers.into_iter().map(|number| number.0).collect(),
            None => default_emergency.map(|number| number.as_bytes().to_vec()).collect(),
        },
        porting_window: keys.porting_window.map_or(DEFAULT_PORTING_WINDOW_SECONDS, |window| window.0),
    })
}

fn caller_check(table: Spanned<schema::CallerCheck>) -> Result<CallerCheck, Problem> {
    let keys = table.get_ref();
    if keys.rn.is_empty() && keys.carriers.is_empty() && keys.ranges.is_empty() {
        return Err(problem(
            &table,
            "caller_check needs the `rn`, `carriers` or `ranges` that this peer serves",
        ));
    }
    let carriers = keys.carriers.iter().map(|name| name.0.clone()).collect();
    Ok(CallerCheck { rns: codes(&keys.rn), carriers, ranges: digits(&keys.ranges), refuses: keys.refuse })
}

fn dialect(keys: schema::Dialect) -> Dialect {
    let standard = Dialect::standard().clone();
    Dialect {
        ported: keys.ported.map_or(standard.ported, |template| template.0),
        refuses_not_ported: keys.not_ported.as_ref().is_some_and(|template| template.0.is_none()),
        not_ported: keys.not_ported.and_then(|template| template.0).unwrap_or(standard.not_ported),
        number_form: keys.number_form,
        rn_form: keys.rn_form.unwrap_or(standard.rn_form),
        scheme: keys.scheme,
        keep_params: keys.keep_params.unwrap_or(standard.keep_params),
    }
}

fn peers(
    listed: Vec<schema::Peer>,
    dialects: &BTreeMap<String, Arc<Dialect>>,
    plan: Option<&'static DialPlan>,
    mode: Mode,
) -> Result<Peers, Problem> {
    if listed.is_empty() {
        let loopback = [
            IpNet::from(Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8)),
            std::net::IpAddr::from(Ipv6Addr::LOCALHOST).into(),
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
        let find_dialect = |name: Spanned<String>| {
            dialects
                .get(name.get_ref())
                .cloned()
                .ok_or_else(|| problem(&name, format!("there is no [dialect.{}]", name.get_ref())))
        };
        peers.push(Peer {
            name,
            to: keys.to.into_iter().map(|target| target.0).collect(),
            trusted: keys.trusted,
            disabled: keys.disabled,
            tenant: keys.tenant.map(|tenant| tenant.0).unwrap_or_default(),
            plan: keys.country.map_or(plan, |country| country.0),
            dialect: keys.dialect.map(find_dialect).transpose()?,
            rn_prefixes: keys.rn_prefixes.into_iter().map(|shape| shape.0).collect(),
            force_rport: keys.force_rport,
            redirect_unchanged: keys.redirect_unchanged,
            mode: keys.mode.unwrap_or(mode),
            query: keys.query,
            teaches: keys.learn.is_some_and(Spanned::into_inner),
            caller_check: keys.caller_check.map(caller_check).transpose()?,
            ignores_record_route: keys.ignores_record_route,
            large_over_udp: keys.large_over_udp,
            probe_interval_ms: keys.probe_interval.map(|interval| interval.0.as_millis() as u64),
            rate_limit: within(keys.max_calls_per_second, "max_calls_per_second", 1..=10_000_000)?
                .map(RateLimit::per_second),
            counted_at: Default::default(),
        });
    }
    Ok(Peers::new(peers, rules.into_iter().collect()))
}

fn routes(listed: Vec<Spanned<schema::Route>>, peers: &Peers) -> Result<Routes, Problem> {
    let by_name: HashMap<&str, (PeerId, &Peer)> =
        peers.iter().enumerate().map(|(id, peer)| (&*peer.name, (id, peer))).collect();
    let mut routes = Routes::default();
    for route in &listed {
        let keys = route.get_ref();
        let selectors = [
            keys.rn.clone().map(|rn| Selector::Rn(rn.0)),
            keys.cic.clone().map(|cic| Selector::Cic(cic.0)),
            keys.number.clone().map(|number| Selector::Number(number.0)),
            keys.carrier.clone().map(|carrier| Selector::Carrier(carrier.0)),
            keys.own.then_some(Selector::Own),
            keys.emergency.then_some(Selector::Emergency),
            keys.default.then_some(Selector::Default),
        ];
        let Ok([selector]) = <[Selector; 1]>::try_from(selectors.into_iter().flatten().collect::<Vec<_>>())
        else {
            return Err(problem(
                route,
                "a route takes exactly one of rn, cic, number, carrier, own, emergency and default",
            ));
        };
        if !(1..=MAX_PEERS_PER_ROUTE).contains(&keys.via.len()) {
            return Err(problem(
                route,
                format!("a route's `via` names from 1 to {MAX_PEERS_PER_ROUTE} peers"),
            ));
        }
        let mut via = Vec::new();
        for name in &keys.via {
            match by_name.get(name.get_ref().as_str()) {
                None => return Err(problem(name, format!("no [[peer]] is named {:?}", name.get_ref()))),
                Some((_, peer)) if peer.to.is_empty() => {
                    return Err(problem(name, format!("peer {:?} has no `to` address", peer.name)));
                }
                Some((id, _)) if via.contains(id) => {
                    return Err(problem(name, format!("{:?} is listed twice", name.get_ref())));
                }
                Some((id, peer)) => via.extend((!peer.disabled).then_some(*id)),
            }
        }
        let duplicate = format!("an earlier route has {selector} too; list all its peers in one `via`");
        if !routes.add(Route { selector, via }) {
            return Err(problem(route, duplicate));
        }
    }
    Ok(routes)
}
