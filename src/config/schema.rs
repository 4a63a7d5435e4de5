//! The file's tables and keys, exactly as they are written. docs/configuration.md describes each.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::values::{
    BatchWait, BusyPoll, CacheTime, CodeValue, Country, DrainTimeout, HepCollector, InterfaceName,
    LearnInterval, ListenAddress, Name, NameServer, NotPortedTemplate, NumberPrefix, PeerCountry,
    PortedTemplate, PortingWindow, ProbeInterval, ResponseTimeout, RnShape, ShortNumber, Source, TargetValue,
};
use crate::io::IoMode;
use crate::route::{Mode, NumberForm, QueryPolicy, UriScheme};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub data: Option<PathBuf>,
    pub workers: Option<Spanned<usize>>,
    pub io: IoMode,
    pub busy_poll: Option<BusyPoll>,
    pub keep_generations: Option<Spanned<u32>>,
    pub drain_timeout: Option<DrainTimeout>,
    pub dip_cache_size: Option<Spanned<usize>>,
    pub resolvers: Vec<NameServer>,
    pub network: Network,
    pub sip: Sip,
    pub tls: Option<Spanned<super::TlsFiles>>,
    pub dialect: BTreeMap<String, Dialect>,
    pub peer: Vec<Peer>,
    pub route: Vec<Spanned<Route>>,
    pub xdp: Option<Xdp>,
    #[serde(rename = "enum")]
    pub enum_: Option<super::zone::EnumKeys>,
    pub dip: Vec<Spanned<super::dips::DipKeys>>,
    pub call_records: Option<PathBuf>,
    pub fleet: Option<Spanned<super::fleet::FleetKeys>>,
    pub hep: Option<Hep>,
    pub http: Option<super::http::HttpKeys>,
    pub clearing_house: Option<Spanned<super::ClearingHouse>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hep {
    pub collector: HepCollector,
    #[serde(default)]
    pub id: u32,
    pub password_file: Option<PathBuf>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Network {
    pub country: Option<Country>,
    pub rn: Vec<CodeValue>,
    pub cic: Vec<CodeValue>,
    pub ranges: Vec<NumberPrefix>,
    pub covers: Option<Vec<NumberPrefix>>,
    pub emergency: Option<Vec<ShortNumber>>,
    pub porting_window: Option<PortingWindow>,
    pub query: QueryPolicy,
    pub release_code: Option<Spanned<u16>>,
    pub learn_interval: Option<LearnInterval>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Xdp {
    pub interfaces: Spanned<Vec<InterfaceName>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sip {
    pub listen: Option<Spanned<Vec<ListenAddress>>>,
    pub mode: Option<Mode>,
    pub redirect_code: Option<Spanned<u16>>,
    pub redirect_expires: Option<CacheTime>,
    pub filter_acks: Option<bool>,
    pub response_timeout: Option<ResponseTimeout>,
    pub batch_wait: Option<BatchWait>,
    pub transaction_memory_mb: Option<Spanned<u64>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dialect {
    pub ported: Option<PortedTemplate>,
    pub not_ported: Option<NotPortedTemplate>,
    pub number_form: Option<NumberForm>,
    pub rn_form: Option<NumberForm>,
    pub scheme: Option<UriScheme>,
    pub keep_params: Option<bool>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: Spanned<Name>,
    #[serde(default)]
    pub from: Vec<Spanned<Source>>,
    #[serde(default)]
    pub to: Vec<TargetValue>,
    #[serde(default)]
    pub trusted: bool,
    #[serde(default)]
    pub disabled: bool,
    pub mode: Option<Mode>,
    pub tenant: Option<Name>,
    pub country: Option<PeerCountry>,
    pub dialect: Option<Spanned<String>>,
    #[serde(default)]
    pub rn_prefixes: Vec<RnShape>,
    #[serde(default)]
    pub force_rport: bool,
    #[serde(default)]
    pub redirect_unchanged: bool,
    #[serde(default)]
    pub ignores_record_route: bool,
    #[serde(default)]
    pub large_over_udp: bool,
    pub probe_interval: Option<ProbeInterval>,
    pub max_calls_per_second: Option<Spanned<u32>>,
    pub query: Option<QueryPolicy>,
    pub learn: Option<Spanned<bool>>,
    pub caller_check: Option<Spanned<CallerCheck>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CallerCheck {
    pub rn: Vec<CodeValue>,
    pub carriers: Vec<Name>,
    pub ranges: Vec<NumberPrefix>,
    pub refuse: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    pub rn: Option<CodeValue>,
    pub cic: Option<CodeValue>,
    pub number: Option<NumberPrefix>,
    pub carrier: Option<Name>,
    pub own: bool,
    pub emergency: bool,
    pub default: bool,
    pub via: Vec<Spanned<String>>,
}
