//! The transaction-stateful proxy (RFC 3261 16). It holds no dialog: what a later request needs travels in our
//! Record-Route. `events` finds each event's transaction, and `admit` starts new ones. `plan`, `replan` and `follow`
//! say where a request goes, `machine` is the state machine, and `send` and `forward` write the messages.

mod admit;
mod events;
mod follow;
mod forward;
mod machine;
mod overload;
mod plan;
mod probes;
mod replan;
mod send;
mod state;
mod table;
mod targets;
mod tokens;
mod transaction;
mod wheel;

pub(super) use state::Proxy;
pub(super) use targets::is_routed_through_us;
