//! The transaction-stateful proxy (RFC 3261 16). It holds no dialog: what a later request needs travels in our
//! `record_route`. `events` finds each event's transaction, and `admit` starts new ones. `plan`, `replan`, `follow`,
//! `preloaded` and `in_dialog` say where a request goes, and `failover` which of those places is next. `machine` is the
//! state machine, and `send`, `forward`, `header_edits` and `privacy` write the messages. `orphans` passes on those
//! whose transaction was another process's, by what `stamp` has put in our Via.

mod admit;
mod events;
mod failover;
mod follow;
mod forward;
mod header_edits;
mod in_dialog;
mod incoming;
mod machine;
mod orphans;
mod overload;
mod plan;
mod preloaded;
mod privacy;
mod probes;
mod record_route;
mod replan;
mod send;
mod sightings;
mod stamp;
mod state;
mod table;
mod targets;
mod tokens;
mod transaction;
mod upstream;
mod wheel;

pub(super) use in_dialog::has_our_token;
pub(super) use state::Proxy;
