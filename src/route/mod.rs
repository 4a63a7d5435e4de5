//! The one routing decision, and the spelling of its result. It is pure: the policy, the table, the call and the
//! time go in, and nothing is allocated or changed. Start at `decide`, which lists the steps.

mod advertised;
mod call;
mod called_party;
mod callee;
mod caller;
mod codes;
mod decide;
mod decision;
mod dialect;
mod dip;
mod header_rules;
mod health;
mod hop;
mod hosting;
mod listed_route;
mod network;
mod numbering;
mod overrides;
mod ownership;
mod peer;
mod policy;
mod purpose;
mod rate;
mod reading;
mod remote;
mod rn_prefix;
mod route_choice;
mod routes;
mod rule;
mod screening;
mod spelling;
mod template;
mod translation;
mod transport;
mod zone;

pub use advertised::{Advertised, PublicAddress, spell_address};
pub use call::Call;
pub use callee::{Callee, Dip};
pub use caller::{CallerCheck, CallerVerdict};
pub use codes::{CodeMap, ScopedCode};
pub use decide::Progress;
pub use decision::{Decision, Refusal, Screening};
pub use dialect::{Dialect, NumberForm, UriScheme};
pub use header_rules::{HeaderFilter, HeaderPattern, HeaderTemplate};
pub use health::{ENDINGS, Health};
pub use hop::{Flow, Hop, Hops, NamedSender};
pub use listed_route::Listing;
pub use network::{Network, QueryPolicy};
pub use numbering::Numbering;
pub use overrides::CorrectedTable;
pub use ownership::Ownership;
pub use peer::{Failover, Mode, Peer, PeerId, Peers, SourceRule};
pub use policy::{Policy, ProxyPolicy, RedirectPolicy, Routing};
pub use purpose::Purpose;
pub use rate::RateLimit;
pub use reading::Slots;
pub use remote::{
    AnswerForm, Credentials, HttpService, JsonFields, Knowledge, OnFailure, Remote, RemoteAnswer, RemoteDip,
    RemoteDips, Service, Source,
};
pub use rn_prefix::RnPrefix;
pub use route_choice::route_for_rn;
pub use routes::{MAX_PEERS_PER_ROUTE, Route, RouteBy, Routes, Selector};
pub use rule::{CallerKind, Condition, MAX_RULES, Party, Rule, RuleAction, RuleStatus};
pub use screening::{RuleVerdict, Screener};
pub use template::UserTemplate;
pub use transport::{Target, Transport};
pub use zone::{Enumservice, Zone};
