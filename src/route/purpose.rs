//! Why a decision is wanted, and everything that this changes about it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    NewCall,
    /// A request inside a dialog, from a peer that ignores Record-Route.
    Dialog,
    /// A next hop has answered 3xx, and its Contact is the call's new URI.
    Redirect,
    /// A next hop has released the call: it has answered that it does not serve the number.
    Release,
    /// A CANCEL or an ACK that must find where its INVITE went. It lacks the headers that a caller is checked by.
    Cancel,
    /// An ENUM query, which asks only what a dip finds.
    Lookup,
}

/// The steps read these, and never the [`Purpose`] itself.
#[derive(Clone, Copy, Debug)]
pub struct Effects {
    /// `caller_check` runs, and the rules are counted and may refuse. That happens once for each call.
    pub checks_caller: bool,
    /// The rules are tried, if only to find again whether the caller is withheld.
    pub tries_rules: bool,
    /// The number is dipped whatever the query policy says.
    pub always_dips: bool,
    /// The network that was thought to serve the number has denied it, so the call must not go there again.
    pub was_released: bool,
    /// The request sets up a call, so it can be redirected or released, and it is counted and recorded.
    pub sets_up_call: bool,
}

impl Purpose {
    #[inline(always)]
    pub const fn effects(self) -> Effects {
        let usual = Effects {
            checks_caller: false,
            tries_rules: false,
            always_dips: false,
            was_released: false,
            sets_up_call: true,
        };
        match self {
            Self::NewCall => Effects { checks_caller: true, tries_rules: true, ..usual },
            Self::Dialog => Effects { tries_rules: true, sets_up_call: false, ..usual },
            Self::Redirect => usual,
            Self::Cancel => Effects { tries_rules: true, ..usual },
            Self::Release => Effects { tries_rules: true, always_dips: true, was_released: true, ..usual },
            Self::Lookup => Effects { always_dips: true, ..usual },
        }
    }
}
