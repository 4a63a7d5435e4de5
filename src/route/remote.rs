//! Dips that another service makes: which numbers they are for, whom to ask, and what comes back.
//! The decision only says that it needs one; `remote` does the asking.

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
use crate::snapshot::Timestamp;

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
#[serde(default, deny_unknown_fields)]
pub struct JsonFields {
    pub number: String,
    pub found: String,
    pub rn: String,
    pub cic: String,
    pub carrier: String,
    pub rate_code: String,
}

impl Default for JsonFields {
    fn default() -> Self {
        let [number, found, rn, cic, carrier, rate_code] =
            ["/number", "/found", "/rn", "/cic", "/carrier", "/rate_code"].map(str::to_owned);
        Self { number, found, rn, cic, carrier, rate_code }
    }
}

impl JsonFields {
    pub fn all(&self) -> [&str; 6] {
        [&self.number, &self.found, &self.rn, &self.cic, &self.carrier, &self.rate_code]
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
