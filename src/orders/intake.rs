//! Reads a request into an order, and decides what becomes of it.

use anyhow::{Context, anyhow};
use jiff::Timestamp;

use super::order::{Step, StoredOrder};
use super::{Kind, Order, OrderError, OrderState, Request, Ruling, RulingDetails};
use crate::import::{parse_number, parse_time};
use crate::live::now;
use crate::live::this_second;
use crate::number::{Code, DialPlan, Number, RnPattern};
use crate::remote::Sources;
use crate::route::{Call, Network, Ownership, Peer, Remote, Routing};
use crate::sip::Uri;
use crate::snapshot::MAX_TEXT_BYTES;
use crate::store::Receipt;

/// A date further off is more likely a slip, and would block its number until then.
const MAX_DAYS_AHEAD: i64 = 366;

/// Checks all that its delta will need, so that an order cannot fail once it is confirmed.
pub(super) fn read(
    kind: Kind,
    request: Request,
    receipt: Option<Receipt>,
    network: &Network,
) -> Result<StoredOrder, OrderError> {
    let Request { number, due, rn, carrier, rate_code, reference, account, pin } = request;
    let now = this_second();
    check_lengths([
        ("carrier", &carrier),
        ("rate_code", &rate_code),
        ("reference", &reference),
        ("account", &account),
        ("pin", &pin),
    ])?;
    let number = parse_number(number.as_bytes(), network.plan)
        .map_err(|reason| OrderError::Invalid(format!("the number {reason}")))?;
    let due = match due {
        None if kind == Kind::PortIn => {
            return Err(OrderError::Invalid("a port-in needs `due`".to_owned()));
        }
        due => due.as_deref().map_or(Ok(now), parse_due)?,
    };
    let order = Order {
        id: new_id()?,
        kind,
        state: OrderState::Pending,
        number: number.to_string(),
        due,
        rn: read_rn(kind, rn.as_deref(), &number, network).map_err(OrderError::Invalid)?,
        carrier,
        rate_code,
        reference,
        reason: None,
        created: now,
        updated: now,
        sent: None,
        generation: None,
        error: None,
    };
    Ok(StoredOrder { order, steps: Vec::new(), receipt, account, pin })
}

/// A port-in goes to the clearing house. A port-out is granted at once if the number is ours to give.
pub(super) fn decide(
    entry: &mut StoredOrder,
    routing: &Routing,
    has_clearing_house: bool,
) -> Result<(), OrderError> {
    let order = &entry.order;
    let number = Number::from_global(&order.number).context("the order has no number")?;
    let Ownership { is_hosted, is_listed, is_in_doubt } = ownership_of(number, routing)?;
    let rejection = match order.kind {
        Kind::PortIn if is_hosted => {
            return Err(OrderError::Conflict(format!("{number} is hosted here already")));
        }
        Kind::PortIn if !has_clearing_house => {
            return Err(OrderError::Conflict(
                "the configuration has no [clearing_house] to send it to".to_owned(),
            ));
        }
        Kind::PortIn => {
            entry.steps.push(Step::SendOrder);
            return Ok(());
        }
        // A range is a prefix, and says nothing of length.
        Kind::PortOut if !is_listed && !DialPlan::allows_length_of(&number) => {
            Some("its country has no numbers of that length")
        }
        Kind::PortOut if is_in_doubt => {
            return Err(
                anyhow!("no remote source has said whether {number} is hosted here; try again").into()
            );
        }
        Kind::PortOut => (!is_hosted).then_some("the number is not hosted here"),
    };
    let ruling = if rejection.is_some() { Ruling::Reject } else { Ruling::Confirm };
    let details = RulingDetails { reason: rejection.map(str::to_owned), ..RulingDetails::default() };
    entry.rule(ruling, details, order.created)
}

/// It waits for any remote dip that a call would.
fn ownership_of(number: Number, routing: &Routing) -> anyhow::Result<Ownership> {
    let known = (&*routing.policy, routing.numbering.as_ref().context("there is no table yet")?);
    let (peer, uri) = (Peer::default(), Uri::tel(&[]));
    let call = Call::new(&peer, &uri, now());
    let answer = match Ownership::of(number, known, &call) {
        Ok(ownership) => return Ok(ownership),
        Err(dip) => Sources::open(dip)?.ask_and_wait(number, |_, _| {})?,
    };
    let answered = Call { remote: Remote::of(answer.as_ref()), ..call };
    Ownership::of(number, known, &answered).ok().context("the remote dip answered about another number")
}

pub fn parse_due(text: &str) -> Result<Timestamp, OrderError> {
    let due = parse_time(text, None).map_err(|reason| OrderError::Invalid(format!("`due` {reason}")))?;
    let is_near = due.abs_diff(now()) <= MAX_DAYS_AHEAD as u64 * 86_400;
    (Timestamp::from_second(due).ok().filter(|_| is_near))
        .ok_or_else(|| OrderError::Invalid(format!("`due` is more than {MAX_DAYS_AHEAD} days from now")))
}

/// An order needs an RN, unless its number goes back to the holder of its range.
fn read_rn(
    kind: Kind,
    rn: Option<&str>,
    number: &Number,
    network: &Network,
) -> Result<Option<String>, String> {
    let is_coming = kind == Kind::PortIn;
    let Some(text) = rn else {
        let goes_home = network.ranges.matches(number.digits()) == is_coming;
        return if goes_home {
            Ok(None)
        } else {
            Err(format!("{number} needs an `rn`, or calls would follow its range"))
        };
    };
    let pattern = RnPattern::parse(text.as_bytes())
        .map_err(|error| format!("`rn` is not a routing number: {error}"))?;
    let rn = Code::expand(pattern.as_bytes(), number).ok_or("`rn` is too long")?;
    match (is_coming, network.owns_rn(&network.scoped_rn(&rn, &[], number))) {
        (true, false) => {
            Err(format!("{rn} is not one of our routing numbers, which `rn` under [network] lists"))
        }
        (false, true) => Err(format!("{rn} is one of our own routing numbers")),
        _ => Ok(Some(rn.to_string())),
    }
}

pub(super) fn check_lengths<const N: usize>(fields: [(&str, &Option<String>); N]) -> Result<(), OrderError> {
    let is_unsound = |text: &String| text.len() > MAX_TEXT_BYTES || text.contains(char::is_control);
    match fields.into_iter().find(|(_, text)| text.as_ref().is_some_and(is_unsound)) {
        Some((name, _)) => Err(OrderError::Invalid(format!(
            "`{name}` is at most {MAX_TEXT_BYTES} bytes, with no control characters"
        ))),
        None => Ok(()),
    }
}

/// They sort by time.
fn new_id() -> anyhow::Result<String> {
    let random = getrandom::u32().map_err(|error| anyhow!("{error}"))?;
    Ok(format!("{:014x}{random:08x}", Timestamp::now().as_microsecond()))
}
