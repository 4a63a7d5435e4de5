//! What the redirect server, the proxy and the ENUM server of one worker all use.

use std::sync::Arc;

use super::{Addresses, Caches, Counter, Counters, Secret};
use crate::number::Number;
use crate::route::{Call, Decision, Progress, Remote, RemoteDip, Routing};

#[derive(Debug)]
pub struct Context {
    pub secret: Secret,
    pub addresses: Addresses,
    pub counters: Arc<Counters>,
    pub caches: Arc<Caches>,
}

/// Makes a call's decision, with a cached remote answer if it needs one, and hands the decision to `act`.
/// The error is the remote dip that must be asked first, and the number to ask about.
#[inline(always)]
pub fn decide<T>(
    routing: &Routing,
    caches: &Caches,
    counters: &Counters,
    call: &Call,
    act: impl FnOnce(&Call, &Decision) -> T,
) -> Result<T, (Arc<RemoteDip>, Number)> {
    let (cached, answered);
    let (mut call, mut decision) = (call, Decision::pending());
    if let Progress::Ask(dip, number) = decision.make(routing, call) {
        cached = caches.answer(dip, number, call.now).ok_or_else(|| (Arc::clone(dip), number))?;
        counters.add(Counter::CacheHit, 1);
        answered = Call { remote: Remote::Answered(&cached), ..*call };
        (call, decision) = (&answered, Decision::pending());
        // It has the answer that it asked for, so it does not ask again.
        let _ = decision.make(routing, call);
    }
    Ok(act(call, &decision))
}
