//! The one routing decision, and the spelling of its result. It is pure: the policy, the table, the call and the
//! time go in, and nothing is allocated or changed. Start at `decide`, which lists the steps.

mod advertised;
mod call;
mod called_party;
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
mod network;
mod numbering;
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
mod spelling;
mod template;
mod translation;
mod transport;
mod zone;

pub use advertised::{Advertised, PublicAddress, spell_address};
pub use call::Call;
pub use caller::{CallerCheck, CallerVerdict};
pub use codes::{CodeMap, ScopedCode};
pub use decide::Progress;
pub use decision::{Callee, Decision, Dip, Refusal};
pub use dialect::{Dialect, NumberForm, UriScheme};
pub use header_rules::{HeaderFilter, HeaderPattern, HeaderTemplate};
pub use health::{ENDINGS, Health};
pub use hop::{Flow, Hop, Hops, NamedSender};
pub use network::{Network, QueryPolicy};
pub use numbering::Numbering;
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
pub use routes::{Route, RouteBy, Routes, Selector};
pub use template::UserTemplate;
pub use transport::{Target, Transport};
pub use zone::{Enumservice, Zone};
