//! The one routing decision, and the spelling of its result. Pure: the policy, the
//! table, the call and the time go in, and nothing is allocated or changed.
//! docs/routing.md describes the steps.

mod decide;
mod decision;
mod dialect;
mod hop;
mod peer;
mod policy;
mod rate;
mod routes;
mod template;

pub use decide::Call;
pub use decision::{Callee, Decision, Dip, Refusal, RouteBy};
pub use dialect::{Dialect, NumberForm, UriScheme};
pub use hop::{Flow, Health, Hop, Hops};
pub use peer::{Peer, PeerId, Peers, SourceRule, Target, Transport};
pub use policy::{Network, Numbering, Policy, ProxyPolicy, Routing};
pub use rate::RateLimit;
pub use routes::{Route, Routes, Selector};
pub use template::UserTemplate;
