//! Dips that another service makes: which numbers they are for, whom to ask, and what comes back.
//! The decision only says that it needs one; `remote` does the asking.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;

use super::{Advertised, Dialect, NumberForm, Target};
use crate::dns::DomainName;
use crate::number::{Code, DialPlan, Number, PrefixMap};
use crate::sip::Portability;
use crate::snapshot::{MAX_OWN_COLUMNS, Timestamp, is_own_column, own_column_rule};

/// One `[[dip]]` table.
#[derive(Clone, Debug)]
pub struct RemoteDip {
    /// Equal for equal settings, so that what is cached outlives a reload that leaves them alone.
    pub id: u64,
    /// In the order asked.
    pub sources: Vec<Source>,
    /// For all the sources together.
    pub timeout: Duration,
    /// The longest that an answer is kept, with an RN and without one.
    pub cache: Duration,
    pub negative_cache: Duration,
    /// Whether `cache` was given. Only then is a SIP redirect with no expiry kept (RFC 3261 21.3.3).
    pub has_stated_cache: bool,
    pub on_failure: OnFailure,
}

/// What becomes of a call when every source has failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnFailure {
    /// It goes on with no `npdi`.
    #[default]
    Continue,
    Refuse,
    /// It gets the RN or `cic` of our own row, and with neither it goes on with no `npdi`.
    Table,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Source {
    pub service: Service,
    /// Our address to ask from; by default the kernel chooses.
    pub from: Option<IpAddr>,
    pub number_form: NumberForm,
    /// The plan of its national numbers. With one, an RN that has no `+` is such a number.
    pub plan: Option<&'static DialPlan>,
    /// The dialect of its URIs, where that is not RFC 4694.
    pub reads: Option<Arc<Dialect>>,
    /// An answer about another number is the asked number's `target`.
    pub translates: bool,
    pub answer: AnswerForm,
    /// For a digest challenge.
    pub credentials: Option<Credentials>,
    /// These three are the router's own. No name server means the system's.
    pub name_servers: Vec<SocketAddr>,
    pub advertised: Advertised,
    pub dscp: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AnswerForm {
    /// A URI with the number and its marks, or a JSON object.
    #[default]
    Standard,
    /// The URI's user part, or the HTTP body, is the RN.
    Bare,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Credentials {
    pub username: String,
    pub password_file: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Service {
    Enum { server: Target, zone: DomainName },
    Sip { server: Target },
    Http(HttpService),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HttpService {
    /// With `{number}` in it.
    pub url: String,
    pub fields: JsonFields,
    pub token_file: Option<PathBuf>,
    /// What stands before the token in Authorization.
    pub token_scheme: String,
    pub ca: Option<PathBuf>,
}

/// Where in an answer each field is, as a JSON Pointer (RFC 6901).
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct JsonFields {
    pub number: String,
    pub found: String,
    pub rn: String,
    pub cic: String,
    pub carrier: String,
    pub rate_code: String,
    /// By the `x_` column's name. With none, those at the top of the answer are taken.
    pub own_columns: BTreeMap<String, String>,
}

const JSON_FIELDS: [&str; 6] = ["number", "found", "rn", "cic", "carrier", "rate_code"];

impl JsonFields {
    fn with(mut given: BTreeMap<String, String>) -> Self {
        let [number, found, rn, cic, carrier, rate_code] =
            JSON_FIELDS.map(|name| given.remove(name).unwrap_or_else(|| format!("/{name}")));
        Self { number, found, rn, cic, carrier, rate_code, own_columns: given }
    }
}

impl Default for JsonFields {
    fn default() -> Self {
        Self::with(BTreeMap::new())
    }
}

impl TryFrom<BTreeMap<String, String>> for JsonFields {
    type Error = String;

    fn try_from(given: BTreeMap<String, String>) -> Result<Self, String> {
        if let Some(pointer) = given.values().find(|pointer| !pointer.starts_with('/')) {
            return Err(format!("{pointer:?} is no JSON Pointer; write a field as in \"/data/lrn\""));
        }
        let fields = Self::with(given);
        match fields.own_columns.keys().find(|name| !is_own_column(name.as_bytes())) {
            Some(name) => {
                Err(format!("{name:?} is not one of {}, nor {}", JSON_FIELDS.join(", "), own_column_rule()))
            }
            None if fields.own_columns.len() > MAX_OWN_COLUMNS => {
                Err(format!("there can be at most {MAX_OWN_COLUMNS} x_ fields"))
            }
            None => Ok(fields),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.service {
            Service::Enum { server, .. } => write!(formatter, "enum:{}", server.host_port),
            Service::Sip { server } => write!(formatter, "sip:{}", server.host_port),
            // Only the scheme and the host, since a path or a query may hold a key.
            Service::Http(http) => {
                formatter.write_str(&http.url.split(['/', '?']).take(3).collect::<Vec<_>>().join("/"))
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct RemoteDips {
    pub all: Vec<Arc<RemoteDip>>,
    /// `None` for a prefix that is left to the table.
    pub by_prefix: PrefixMap<Option<Arc<RemoteDip>>>,
    pub by_carrier: HashMap<Vec<u8>, Arc<RemoteDip>, foldhash::fast::RandomState>,
}

impl RemoteDips {
    /// `carrier` is that of the number's row.
    #[inline]
    pub fn find(&self, number: &Number, carrier: &[u8]) -> Option<&Arc<RemoteDip>> {
        if self.all.is_empty() {
            None
        } else {
            self.by_carrier.get(carrier).or_else(|| self.by_prefix.longest(number.digits())?.as_ref())
        }
    }
}

/// What a source knows of a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Knowledge {
    /// It has made a dip, and any RN is here.
    Dipped,
    /// It has no such number, as our table may have no row.
    NoRecord,
    /// It has the number, and says nothing of a dip.
    Unmarked,
}

/// A source's answer. Every field has been checked, and is safe in a URI.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RemoteAnswer {
    pub number: Number,
    /// The number that it is translated to, which the other fields are then about.
    pub target: Option<Number>,
    pub knowledge: Knowledge,
    pub rn: Option<Code>,
    pub rn_context: Box<[u8]>,
    pub cic: Option<Code>,
    pub cic_context: Box<[u8]>,
    pub carrier: Box<str>,
    pub rate_code: Box<str>,
    /// Its `x_` columns, as [`crate::snapshot::Extras`] has them.
    pub extras: Box<[u8]>,
    pub holds_until: Timestamp,
}

impl RemoteAnswer {
    pub(super) fn marks(&self) -> Portability<'_> {
        let Self { rn, rn_context, cic, cic_context, .. } = self;
        Portability { npdi: true, rn: rn.clone(), rn_context, cic: cic.clone(), cic_context }
    }
}

/// How far a call's remote dip has come, should it need one.
#[derive(Clone, Copy, Debug, Default)]
pub enum Remote<'a> {
    #[default]
    Unasked,
    Answered(&'a RemoteAnswer),
    Failed,
}

impl<'a> Remote<'a> {
    pub fn of(answer: Option<&'a RemoteAnswer>) -> Self {
        answer.map_or(Self::Failed, Self::Answered)
    }
}
