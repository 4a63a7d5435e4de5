//! The state of one proxied request: its server transaction and a client transaction for each
//! next hop tried (RFC 3261 17, with RFC 6026's Accepted state). `machine` moves it along.

use std::net::SocketAddr;
use std::sync::Arc;

use super::forward::RouteEdit;
use super::header_edits::Screen;
use super::targets::{Attempt, Contact};
use super::upstream::Upstream;
use crate::engine::Leg;
use crate::route::{Flow, HeaderFilter, Purpose};
use crate::sip::{Message, Status};

pub const T1_MS: u64 = 500;
pub const T2_MS: u64 = 4000;
/// Timers B, F, H, J, L and M.
pub const TIMEOUT_MS: u64 = 64 * T1_MS;
/// More than three minutes, as RFC 3261 16.6 demands.
pub const TIMER_C_MS: u64 = 181_000;
pub const NEVER: u64 = u64::MAX;

/// Timers A, E and G.
#[derive(Clone, Copy, Debug)]
pub struct Retransmit {
    pub at: u64,
    interval: u64,
}

impl Retransmit {
    pub const OFF: Self = Self { at: NEVER, interval: 0 };

    /// Nothing is retransmitted over TCP or TLS.
    pub fn start(flow: &Flow, now: u64) -> Self {
        if flow.transport.is_stream() { Self::OFF } else { Self { at: now + T1_MS, interval: T1_MS } }
    }

    /// Whether it is time to send again. The interval then doubles, up to `cap`.
    pub fn fires(&mut self, now: u64, cap: u64) -> bool {
        let is_due = self.at <= now;
        if is_due {
            self.interval = (2 * self.interval).min(cap);
            self.at = now + self.interval;
        }
        is_due
    }

    pub fn slow_to_t2(&mut self) {
        self.interval = T2_MS;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerState {
    /// No final response has gone upstream.
    Proceeding,
    /// A final response has, other than a 2xx to an INVITE.
    Completed,
    /// An INVITE's failure has been acknowledged.
    Confirmed,
    /// A 2xx to an INVITE has gone upstream.
    Accepted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientState {
    /// Nothing has come back.
    Calling,
    Proceeding,
    Completed,
    Accepted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cancel {
    No,
    /// A CANCEL may follow only a provisional response (RFC 3261 9.1).
    Wanted,
    Sent,
}

#[derive(Debug)]
pub struct Branch {
    pub attempt: Attempt,
    pub leg: Leg,
    /// The request was too large for UDP and went over TCP; so do its ACK and CANCEL.
    pub has_moved_to_tcp: bool,
    /// It has said only 100, and `gives_up_at` is its `progress_timeout`.
    pub awaits_progress: bool,
    pub state: ClientState,
    pub cancel: Cancel,
    /// Retransmits the request, or its CANCEL once one has been sent.
    pub retransmit: Retransmit,
    /// When waiting ends. [`NEVER`] once the call has moved on from this branch, though it still
    /// listens: a late provisional response gets a CANCEL, and a late 2xx goes upstream.
    pub gives_up_at: u64,
}

impl Branch {
    pub fn is_awaited(&self) -> bool {
        self.gives_up_at != NEVER
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, ClientState::Calling | ClientState::Proceeding)
    }
}

/// A dip that is still to come.
#[derive(Clone, Copy, Debug)]
pub enum LateDip {
    No,
    OnRelease(OnRelease),
    /// From a remote source. If a release led to it, that is the answer should it find nothing.
    Awaited {
        until_ms: u64,
        release: Option<Status>,
    },
}

/// What a next hop's 380, 404 or 410 leads to.
#[derive(Clone, Copy, Debug, Default)]
pub enum OnRelease {
    #[default]
    Relay,
    Dip,
    /// This code in its place, which tells the caller's network to dip.
    Answer(u16),
}

/// What is needed only while something may still have to be sent downstream.
#[derive(Debug)]
pub struct Forwarding {
    /// As received. Copies are written from it afresh, which costs less memory than keeping them.
    pub request: Box<[u8]>,
    pub routes: RouteEdit,
    pub records_route: bool,
    /// Inside a dialog there is nowhere else to go, and an emergency call is always worth trying.
    pub ignores_health: bool,
    pub branches: Vec<Branch>,
    /// The next one is last.
    pub untried: Vec<Attempt>,
    pub redirects: u8,
    /// A 3xx's Contact whose remote dip is awaited.
    pub contact: Option<Box<Contact>>,
    pub late_dip: LateDip,
    /// The caller's answer if no later hop does better. `None` while the hops have only been silent.
    pub refusal: Option<u16>,
    pub is_cancelled: bool,
    /// Whole Reason rows for our CANCELs.
    pub cancel_reasons: Box<[u8]>,
    /// Its call record, less how it ends; empty if it gets none.
    pub description: Box<[u8]>,
}

#[derive(Debug)]
pub struct Transaction {
    pub key: u64,
    pub loop_mark: u32,
    /// Keeps one call's messages in order on the way out.
    pub call_hash: u32,
    pub is_invite: bool,
    pub purpose: Purpose,
    pub upstream: Upstream,
    /// That of the peer that sent the request.
    pub upstream_filter: Option<Arc<HeaderFilter>>,
    /// That peer's place in the counters.
    pub upstream_slot: u16,
    /// Set if the caller is withheld, whose responses must still have it (RFC 3261 8.2.6.2).
    pub original_from: Option<Box<[u8]>>,
    /// It goes to a caller that is withheld.
    pub is_responder_withheld: bool,
    pub state: ServerState,
    /// Sent again when the request is retransmitted.
    pub last_response: Box<[u8]>,
    pub retransmit: Retransmit,
    /// When it is forgotten; [`NEVER`] until it has a final response.
    pub ends_at: u64,
    pub forwarding: Option<Box<Forwarding>>,
    /// The deadline that the wheel has for it, and the bytes that the table has counted for it.
    pub scheduled_at: u64,
    pub counted_bytes: u32,
    pub is_counted_as_ended: bool,
}

impl Forwarding {
    pub fn has_tried(&self, attempt: &Attempt) -> bool {
        self.branches.iter().any(|branch| branch.attempt.is_same_as(attempt))
    }
}

impl Transaction {
    /// Whether the request came from outside the trust domain.
    #[inline]
    pub fn is_from_outside(&self) -> bool {
        self.upstream_filter.as_ref().is_some_and(|filter| filter.is_outside_trust_domain)
    }

    /// What a request loses and gains on its way to one of this transaction's next hops.
    #[inline]
    pub fn screen<'a>(&self, request: &Message, attempt: &'a Attempt) -> Option<Screen<'a>> {
        Screen::for_request(
            request,
            attempt.edits.as_deref(),
            self.is_from_outside(),
            self.original_from.is_some(),
        )
    }

    /// Past the last branch, if none has this leg or they are forgotten.
    #[inline]
    pub fn index_of(&self, leg: Leg) -> usize {
        let mut branches = self.forwarding.iter().flat_map(|forwarding| &forwarding.branches);
        branches.position(|branch| branch.leg == leg).unwrap_or(usize::MAX)
    }

    pub fn is_new_call(&self) -> bool {
        self.is_invite && self.purpose.effects().sets_up_call
    }

    pub fn branch(&mut self, index: usize) -> Option<&mut Branch> {
        self.forwarding.as_mut()?.branches.get_mut(index)
    }

    pub fn next_deadline(&self) -> u64 {
        let branches = self.forwarding.iter().flat_map(|forwarding| &forwarding.branches);
        branches
            .map(|branch| branch.retransmit.at.min(branch.gives_up_at))
            .fold(self.retransmit.at.min(self.ends_at).min(self.dip_awaited_until()), u64::min)
    }

    pub fn dip_awaited_until(&self) -> u64 {
        match self.forwarding.as_ref().map(|forwarding| forwarding.late_dip) {
            Some(LateDip::Awaited { until_ms, .. }) => until_ms,
            _ => NEVER,
        }
    }

    /// Whether the attempt at `index` went to an address that passes `test`. Once the branches are
    /// forgotten, only retransmissions of the one answer can come.
    pub fn went_to(&self, index: usize, test: impl Fn(SocketAddr) -> bool) -> bool {
        self.forwarding.as_ref().is_none_or(|forwarding| {
            forwarding.branches.get(index).is_some_and(|branch| test(branch.attempt.flow.remote))
        })
    }

    /// It has nothing left to do but absorb retransmissions.
    pub fn is_lingering(&self) -> bool {
        self.state != ServerState::Proceeding
            && self.next_deadline() == self.ends_at
            && !self.forwarding.iter().flat_map(|forwarding| &forwarding.branches).any(Branch::is_open)
    }

    /// An estimate of its memory, with its share of the table, the wheel and the allocator's overhead.
    pub fn bytes(&self) -> u32 {
        const OVERHEAD: usize = 128;
        let forwarding = self.forwarding.as_ref().map_or(0, |forwarding| {
            let attempts =
                forwarding.branches.iter().map(|branch| &branch.attempt).chain(&forwarding.untried);
            let attempts: usize = attempts.map(|attempt| size_of::<Branch>() + attempt.bytes()).sum();
            size_of::<Forwarding>()
                + OVERHEAD
                + forwarding.request.len()
                + forwarding.cancel_reasons.len()
                + forwarding.description.len()
                + forwarding.contact.as_ref().map_or(0, |contact| contact.uri.len() + contact.headers.len())
                + attempts
        });
        let original_from = self.original_from.as_ref().map_or(0, |from| from.len());
        (size_of::<Self>() + OVERHEAD + self.last_response.len() + original_from + forwarding) as u32
    }
}
