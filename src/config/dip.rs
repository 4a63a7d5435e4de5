//! The `[[dip]]` tables: which numbers other services are asked about.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::dialect::Dialects;
use super::enum_zone::default_zone;
use super::problem::{Problem, path_in, problem};
use super::values::{
    CacheTime, Country, Domain, Name, NumberPrefix, parse_address, parse_duration, parse_host, plain_url,
    text_value,
};
use crate::route::{
    Advertised, AnswerForm, Credentials, HttpService, JsonFields, NumberForm, OnFailure, RemoteDip,
    RemoteDips, Service, Source, Target, Transport,
};
use crate::sip::{DEFAULT_PORT, is_header_name};

const MAX_DIPS: usize = 256;
const MAX_SOURCES: usize = 8;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_CACHE: Duration = Duration::from_secs(300);
const DEFAULT_NEGATIVE_CACHE: Duration = Duration::from_secs(60);

text_value!(DipTimeout(Duration) = |text| parse_duration(text, "10ms", "10s"));
text_value!(
    SipServer(Target) = |text| parse_server(
        text.strip_prefix("udp:").ok_or("write it as in udp:192.0.2.9:5060; a dip goes over UDP")?,
        DEFAULT_PORT
    )
);
text_value!(
    EnumServer(Target) = |text| parse_server(text, 53).map(|server| match server.port() {
        None => Target::new(Transport::Udp, format!("{text}:53")),
        Some(_) => server,
    })
);
text_value!(
    TokenScheme(String) = |text| is_header_name(text.as_bytes())
        .then(|| text.to_owned())
        .ok_or_else(|| "it is one word, such as Bearer or Token".to_owned())
);
text_value!(DipUrl(String) = parse_url);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DipKeys {
    prefixes: Vec<Spanned<NumberPrefix>>,
    except: Vec<Spanned<NumberPrefix>>,
    carriers: Vec<Spanned<Name>>,
    timeout: Option<DipTimeout>,
    cache: Option<CacheTime>,
    negative_cache: Option<CacheTime>,
    on_failure: OnFailure,
    translates: bool,
    source: Vec<Spanned<SourceKeys>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct SourceKeys {
    #[serde(rename = "enum")]
    enum_: Option<EnumServer>,
    sip: Option<SipServer>,
    http: Option<DipUrl>,
    from: Option<IpAddr>,
    country: Option<Country>,
    number_form: Option<NumberForm>,
    reads: Option<Spanned<String>>,
    zone: Option<Domain>,
    fields: Option<JsonFields>,
    token_file: Option<PathBuf>,
    token_scheme: Option<TokenScheme>,
    ca: Option<PathBuf>,
    answer: Option<AnswerForm>,
    username: Option<Name>,
    password_file: Option<PathBuf>,
}

/// What the sources need from the rest of the configuration.
pub struct Surroundings<'a> {
    pub dialects: &'a Dialects,
    pub directory: &'a Path,
    pub name_servers: &'a [SocketAddr],
    pub advertised: &'a Advertised,
    pub dscp: u8,
}

pub fn compile(tables: &[Spanned<DipKeys>], surroundings: &Surroundings) -> Result<RemoteDips, Problem> {
    let mut dips = RemoteDips::default();
    for table in tables {
        let keys = table.get_ref();
        if keys.prefixes.is_empty() && keys.carriers.is_empty() {
            return Err(problem(
                table,
                "a [[dip]] needs `prefixes` or `carriers`, to say which numbers it is for",
            ));
        }
        if !(1..=MAX_SOURCES).contains(&keys.source.len()) || dips.all.len() == MAX_DIPS {
            return Err(problem(
                table,
                format!(
                    "there can be {MAX_DIPS} [[dip]] tables, each with 1 to {MAX_SOURCES} [[dip.source]] tables"
                ),
            ));
        }
        let sources: Vec<Source> = keys
            .source
            .iter()
            .map(|table| source(table, keys.translates, surroundings))
            .collect::<Result<_, _>>()?;
        let timeout = keys.timeout.as_ref().map_or(DEFAULT_TIMEOUT, |time| time.0);
        let cache = keys.cache.as_ref().map_or(DEFAULT_CACHE, |time| time.0);
        let negative_cache =
            keys.negative_cache.as_ref().map_or(DEFAULT_NEGATIVE_CACHE.min(cache), |time| time.0);
        let id = foldhash::quality::FixedState::default().hash_one((
            &sources,
            timeout,
            keys.cache.as_ref().map(|time| time.0),
            negative_cache,
        ));
        let dip = Arc::new(RemoteDip {
            id,
            sources,
            timeout,
            cache,
            negative_cache,
            has_stated_cache: keys.cache.is_some(),
            on_failure: keys.on_failure,
        });
        let (chosen, excepted) = (
            keys.prefixes.iter().map(|prefix| (prefix, Some(&dip))),
            keys.except.iter().map(|prefix| (prefix, None)),
        );
        if let Some((twice, _)) = chosen
            .chain(excepted)
            .find(|(prefix, dip)| dips.by_prefix.insert(prefix.get_ref().0.digits(), dip.cloned()).is_some())
        {
            return Err(problem(twice, "a [[dip]] has this prefix already"));
        }
        if let Some(twice) = keys.carriers.iter().find(|name| {
            dips.by_carrier.insert(name.get_ref().0.clone().into_bytes(), Arc::clone(&dip)).is_some()
        }) {
            return Err(problem(twice, "a [[dip]] has this carrier already"));
        }
        dips.all.push(dip);
    }
    Ok(dips)
}

fn source(
    table: &Spanned<SourceKeys>,
    translates: bool,
    surroundings: &Surroundings,
) -> Result<Source, Problem> {
    let (keys, &Surroundings { dialects, directory, .. }) = (table.get_ref(), surroundings);
    let has_http_keys = keys.fields.is_some()
        || keys.token_file.is_some()
        || keys.token_scheme.is_some()
        || keys.ca.is_some();
    let reachable = |server: &Target| match keys.from.zip(server.address()) {
        Some((from, address)) if from.is_ipv4() != address.is_ipv4() => {
            Err(problem(table, "`from` and the server must both be IPv4, or both IPv6"))
        }
        _ => Ok(server.clone()),
    };
    let is_bare = keys.answer == Some(AnswerForm::Bare);
    let conflicts = [
        (
            keys.username.is_some() != keys.password_file.is_some(),
            "`username` and `password_file` go together",
        ),
        (
            keys.username.is_some() && keys.enum_.is_some(),
            "an ENUM server makes no digest challenge, so it takes no `username`",
        ),
        (
            keys.username.is_some() && keys.token_file.is_some(),
            "a source takes a `token_file` or a `username`, and not both",
        ),
        (keys.token_scheme.is_some() && keys.token_file.is_none(), "`token_scheme` needs a `token_file`"),
        (
            is_bare && (keys.reads.is_some() || keys.fields.is_some()),
            "a bare answer has no `fields`, and no dialect for `reads`",
        ),
        (is_bare && translates, "a bare answer is an RN, so its dip cannot have `translates`"),
    ];
    if let Some((_, conflict)) = conflicts.into_iter().find(|(holds, _)| *holds) {
        return Err(problem(table, conflict));
    }
    let service = match (&keys.enum_, &keys.sip, &keys.http) {
        (Some(server), None, None) if !has_http_keys && keys.number_form.is_none() => Service::Enum {
            server: reachable(&server.0)?,
            zone: keys.zone.clone().map_or_else(default_zone, |zone| zone.0),
        },
        (None, Some(server), None) if !has_http_keys && keys.zone.is_none() => {
            Service::Sip { server: reachable(&server.0)? }
        }
        (None, None, Some(url)) if keys.zone.is_none() && keys.reads.is_none() => {
            Service::Http(HttpService {
                url: url.0.clone(),
                fields: keys.fields.clone().unwrap_or_default(),
                token_file: path_in(directory, keys.token_file.as_ref()),
                token_scheme: keys.token_scheme.as_ref().map_or("Bearer", |scheme| &scheme.0).to_owned(),
                ca: path_in(directory, keys.ca.as_ref()),
            })
        }
        _ => {
            let kinds = "a source takes exactly one of `enum`, `sip` and `http`";
            return Err(problem(
                table,
                format!(
                    "{kinds}; `zone` is for enum, `number_form` for the others, `reads` for enum and sip, and `fields`, `token_file`, `token_scheme` and `ca` for http"
                ),
            ));
        }
    };
    Ok(Source {
        service,
        from: keys.from,
        number_form: keys.number_form.unwrap_or(NumberForm::Global),
        plan: keys.country.as_ref().map(|country| country.0),
        reads: keys.reads.as_ref().map(|name| dialects.named(name)).transpose()?,
        translates,
        answer: keys.answer.unwrap_or_default(),
        credentials: (keys.username.as_ref().zip(path_in(directory, keys.password_file.as_ref())))
            .map(|(username, password_file)| Credentials { username: username.0.clone(), password_file }),
        name_servers: surroundings.name_servers.to_vec(),
        advertised: surroundings.advertised.clone(),
        dscp: surroundings.dscp,
    })
}

/// An IP address is given its port. A name keeps having none, so that its SRV records count.
fn parse_server(text: &str, usual_port: u16) -> Result<Target, String> {
    let address = parse_address(text, usual_port).map(|address| address.to_string()).ok();
    let host_port = address.or_else(|| parse_host(text).ok().map(|_| text.to_owned()));
    Ok(Target::new(
        Transport::Udp,
        host_port.ok_or("give an IP address or a host name, with or without a port")?,
    ))
}

fn parse_url(text: &str) -> Result<String, String> {
    let [one, other] = ["1", "2"].map(|number| plain_url(&text.replace("{number}", number)));
    let is_sound =
        one.zip(other).is_some_and(|(one, other)| one.authority() == other.authority() && one != other);
    is_sound.then(|| text.to_owned()).ok_or_else(|| {
        "write an http: or https: URL with no password, and with {number} in its path or query".to_owned()
    })
}
