//! What is counted: each counter with its group and its public name.

use crate::route::{CallerVerdict, Dip, Refusal};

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
    /// What lists did to routes.
    Lists,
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
    pub const ALL: [(Self, &'static str); 12] = [
        (Self::Outcomes, "outcomes"),
        (Self::Drops, "drops"),
        (Self::Dips, "dips"),
        (Self::Callers, "callers"),
        (Self::Lists, "list_events"),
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
        RefusedByRule = "refused_by_rule",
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
    Lists {
        Overridden = "overridden",
        RoutedByList = "routed",
        UnknownPeer = "unknown_peer",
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
            Refusal::ByRule(_) => Self::RefusedByRule,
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
