//! One worker's counters. Only that worker writes them, so adding needs no atomic
//! read-modify-write, and no other worker's counters share their cache lines.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::route::{Callee, CallerVerdict, Decision, Dip, Peer, Refusal};

/// Further peers' requests count only in the totals.
pub const MAX_COUNTED_PEERS: usize = 1023;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CounterGroup {
    /// What was done with a packet that was read.
    Outcomes,
    /// Why a packet was discarded. A packet counts here or in `Outcomes`, once.
    Drops,
    /// What a dip found, or why it was skipped.
    Dips,
    /// What the check of a caller's number found.
    Callers,
    /// What became of the dips that other services make.
    Remote,
    /// Sends and receives that failed.
    Errors,
    /// What the proxy did of its own accord.
    Proxy,
    /// What became of TCP and TLS connections.
    Connections,
    /// How messages were moved.
    Datapath,
    /// What became of call records and of HEP copies.
    Exports,
    /// Gauges, which can fall as well as rise.
    Gauges,
}

impl CounterGroup {
    pub const ALL: [(Self, &'static str); 11] = [
        (Self::Outcomes, "outcomes"),
        (Self::Drops, "drops"),
        (Self::Dips, "dips"),
        (Self::Callers, "callers"),
        (Self::Remote, "remote"),
        (Self::Errors, "errors"),
        (Self::Proxy, "proxy"),
        (Self::Connections, "connections"),
        (Self::Datapath, "datapath"),
        (Self::Exports, "exports"),
        (Self::Gauges, "gauges"),
    ];
}

macro_rules! counters {
    ($($group:ident { $($counter:ident = $name:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $($($counter,)*)*
        }

        impl Counter {
            /// Each counter with its group and its public name.
            pub const ALL: &[(Self, CounterGroup, &str)] = &[$($((Self::$counter, CounterGroup::$group, $name),)*)*];
        }
    };
}

counters! {
    Outcomes {
        Redirected = "redirected",
        Forwarded = "forwarded",
        Relayed = "relayed",
        Absorbed = "absorbed",
        Options = "options",
        Ack = "ack",
        Cancel = "cancel",
        KeepAlive = "keep_alive",
        NotANumber = "not_a_number",
        NoTable = "no_table",
        Barred = "barred",
        NotHosted = "not_hosted",
        NoRoute = "no_route",
        RefusedByRoute = "refused_by_route",
        Unchanged = "unchanged",
        RefusedNotPorted = "refused_not_ported",
        BadRequest = "bad_request",
        UnsupportedScheme = "unsupported_scheme",
        UnsupportedExtension = "unsupported_extension",
        TooManyHops = "too_many_hops",
        Loop = "loop",
        NoDialog = "no_dialog",
        RateLimited = "rate_limited",
        Overloaded = "overloaded",
        Draining = "draining",
        Lagging = "lagging",
        Released = "released",
        DipFailed = "dip_failed",
        ForeignCaller = "foreign_caller",
        EnumAnswered = "enum_answered",
        EnumNoData = "enum_no_data",
        EnumNoSuchName = "enum_no_such_name",
        EnumTruncated = "enum_truncated",
        EnumRefused = "enum_refused",
        EnumMalformed = "enum_malformed",
        EnumFailed = "enum_failed",
    }
    Drops {
        UnknownSource = "unknown_source",
        NotSip = "not_sip",
        NotDns = "not_dns",
        NoReturnAddress = "no_return_address",
        StrayResponse = "stray_response",
        AnswerTooLarge = "answer_too_large",
        StrayAck = "stray_ack",
        QueueFull = "queue_full",
        BadFrame = "bad_frame",
        KernelDrop = "kernel",
    }
    Dips {
        Ported = "ported",
        NotPorted = "not_ported",
        PortedOn = "ported_on",
        NotCovered = "not_covered",
        Unmarked = "unmarked",
        TrustedNpdi = "trusted_npdi",
        TrustedRn = "trusted_rn",
        TrustedCic = "trusted_cic",
        Emergency = "emergency",
        NotQueried = "not_queried",
        AwaitingRelease = "awaiting_release",
        RemoteFailed = "failed",
        ShortCode = "short_code",
    }
    Callers {
        CallerServed = "served",
        CallerForeign = "foreign",
        CallerAnonymous = "anonymous",
    }
    Remote {
        CacheHit = "cached",
        QueryJoined = "joined",
        QuerySent = "queries",
        QueryTimedOut = "timed_out",
        QueryFailed = "failed",
        AnswerInvalid = "invalid",
        TooManyWaiting = "busy",
        FellBack = "answered_by_table",
    }
    Errors {
        SendFailed = "send_failed",
        ReceiveFailed = "receive_failed",
    }
    Proxy {
        Failover = "failovers",
        RedirectFollowed = "redirects_followed",
        RedirectRecalled = "redirects_recalled",
        ReleaseFollowed = "releases",
        Learned = "learned",
        NotLearned = "not_learned",
        Retransmitted = "retransmissions",
        TransportError = "transport_errors",
        TimedOut = "timed_out",
        NoNextHop = "no_next_hop",
        ProgressTimedOut = "progress_timeouts",
        IcmpError = "icmp_errors",
        HopRested = "hops_rested",
        LastResort = "last_resorts",
        HeldBack = "held_back",
        RouteFollowed = "routes_followed",
        HeaderRemoved = "headers_removed",
        ProbeSent = "probes",
        ForgottenEarly = "forgotten_early",
        Stateless = "stateless",
        ProxiedServed = "served",
        ProxiedRefused = "refused",
    }
    Connections {
        ConnectionOpened = "opened",
        ConnectionRefused = "refused",
        ConnectFailed = "connect_failed",
        TlsFailed = "tls_failed",
        BadFraming = "bad_framing",
        ConnectionTimedOut = "timed_out",
        ConnectionBroken = "broken",
    }
    Datapath {
        XdpReceived = "xdp_received",
        XdpSent = "xdp_sent",
        XdpSentBySocket = "xdp_sent_by_socket",
        IdlePollingNs = "idle_polling_ns",
    }
    Exports {
        RecordWritten = "records_written",
        RecordDropped = "records_dropped",
        HepSent = "hep_sent",
        HepDropped = "hep_dropped",
    }
    Gauges {
        Transactions = "transactions",
        OpenTransactions = "open_transactions",
        TransactionBytes = "transaction_bytes",
        ShedPercent = "shed_percent",
    }
}

impl Counter {
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].2
    }

    pub fn group(self) -> CounterGroup {
        Self::ALL[self as usize].1
    }

    /// `None` for a packet that asks for no route. A request that is forwarded gets its verdict when it ends.
    #[inline]
    pub fn verdict(self) -> Option<Verdict> {
        use Counter::*;
        match self {
            Redirected | ProxiedServed | Unchanged | RefusedNotPorted | Released => Some(Verdict::Served),
            EnumAnswered | EnumNoData | EnumNoSuchName | EnumTruncated => Some(Verdict::Served),
            Forwarded | Relayed | Absorbed | Options | Ack | Cancel | KeepAlive => None,
            ProxiedRefused => Some(Verdict::Refused),
            _ => (self.group() == CounterGroup::Outcomes).then_some(Verdict::Refused),
        }
    }
}

/// Whether a peer's request got what it asked for. A 404 that only means "not ported" is such an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Served,
    Refused,
}

impl From<Dip> for Counter {
    fn from(dip: Dip) -> Self {
        match dip {
            Dip::Ported => Self::Ported,
            Dip::NotPorted => Self::NotPorted,
            Dip::PortedOn => Self::PortedOn,
            Dip::NotCovered => Self::NotCovered,
            Dip::Unmarked => Self::Unmarked,
            Dip::TrustedNpdi => Self::TrustedNpdi,
            Dip::TrustedRn => Self::TrustedRn,
            Dip::TrustedCic => Self::TrustedCic,
            Dip::Emergency => Self::Emergency,
            Dip::NotQueried => Self::NotQueried,
            Dip::AwaitingRelease => Self::AwaitingRelease,
            Dip::Failed => Self::RemoteFailed,
            Dip::ShortCode => Self::ShortCode,
        }
    }
}

impl From<Refusal> for Counter {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotANumber => Self::NotANumber,
            Refusal::NoTable => Self::NoTable,
            Refusal::Barred => Self::Barred,
            Refusal::NotHosted => Self::NotHosted,
            Refusal::NoRoute => Self::NoRoute,
            Refusal::ByRoute(_) => Self::RefusedByRoute,
            Refusal::Released(_) => Self::Released,
            Refusal::DipFailed => Self::DipFailed,
            Refusal::ForeignCaller => Self::ForeignCaller,
        }
    }
}

impl From<CallerVerdict> for Counter {
    fn from(verdict: CallerVerdict) -> Self {
        match verdict {
            CallerVerdict::Served => Self::CallerServed,
            CallerVerdict::Foreign => Self::CallerForeign,
            CallerVerdict::Anonymous => Self::CallerAnonymous,
        }
    }
}

/// Aligned to a pair of cache lines, which is what processors fetch together.
#[derive(Debug)]
#[repr(align(128))]
pub struct Counters {
    totals: [AtomicU64; Counter::ALL.len()],
    /// By a peer's slot, and then by verdict.
    peers: [[AtomicU64; 2]; MAX_COUNTED_PEERS + 1],
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            totals: [const { AtomicU64::new(0) }; _],
            peers: [const { [const { AtomicU64::new(0) }; _] }; _],
        }
    }
}

impl Counters {
    /// For the owning worker only.
    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        self.set(counter, self.get(counter) + amount);
    }

    #[inline]
    pub(super) fn add_for_peer(&self, slot: u16, verdict: Verdict) {
        if let Some(count) = self.place_of(slot, verdict) {
            count.store(count.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        }
    }

    /// A forwarded request of the peer at `slot` has ended.
    #[inline]
    pub(super) fn add_proxied(&self, slot: u16, verdict: Verdict) {
        self.add(
            if verdict == Verdict::Served { Counter::ProxiedServed } else { Counter::ProxiedRefused },
            1,
        );
        self.add_for_peer(slot, verdict);
    }

    pub fn get_for_peer(&self, peer: &Peer, verdict: Verdict) -> u64 {
        self.place_of(peer.slot(), verdict).map_or(0, |count| count.load(Ordering::Relaxed))
    }

    #[inline]
    fn place_of(&self, slot: u16, verdict: Verdict) -> Option<&AtomicU64> {
        Some(&self.peers.get(usize::from(slot))?[verdict as usize])
    }

    /// Counts a decision's dip, and its check of the caller.
    #[inline]
    pub(super) fn note(&self, decision: &Decision) {
        decision.dip.into_iter().for_each(|dip| self.add(dip.into(), 1));
        decision.caller.into_iter().for_each(|verdict| self.add(verdict.into(), 1));
        if decision.callee.as_ref().is_some_and(Callee::has_fallen_back) {
            self.add(Counter::FellBack, 1);
        }
    }

    #[inline]
    pub fn set(&self, counter: Counter, value: u64) {
        self.totals[counter as usize].store(value, Ordering::Relaxed);
    }

    #[inline]
    pub fn get(&self, counter: Counter) -> u64 {
        self.totals[counter as usize].load(Ordering::Relaxed)
    }
}
