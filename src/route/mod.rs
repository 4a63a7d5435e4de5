//! The one routing decision, and the spelling of its result. Pure: the policy, the
//! table, the call and the time go in, and nothing is allocated or changed.
//! docs/routing.md describes the steps.

mod caller;
mod decide;
mod decision;
mod dialect;
mod dip;
mod hop;
mod peer;
mod policy;
mod rate;
mod remote;
mod routes;
mod template;
mod zone;

pub use caller::{CallerCheck, CallerStanding};
pub use decide::{Call, Occasion};
pub use decision::{Callee, Decision, Dip, Refusal, RouteBy};
pub use dialect::{Dialect, NumberForm, UriScheme};
pub use hop::{Flow, Health, Hop, Hops};
pub use peer::{Mode, Peer, PeerId, Peers, SourceRule, Target, Transport};
pub use policy::{Network, Numbering, Policy, ProxyPolicy, QueryPolicy, Routing};
pub use rate::RateLimit;
pub use remote::{
    HttpService, JsonFields, Knowledge, Remote, RemoteAnswer, RemoteDip, RemoteDips, Service, Source,
};
pub use routes::{Route, Routes, Selector};
pub use template::UserTemplate;
pub use zone::{Enumservice, Zone};
