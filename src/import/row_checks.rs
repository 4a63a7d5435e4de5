//! Holds a row whose values are sound to the file's shape, and to the configuration that will route by it.

use super::faults::quoted;
use super::fields::Fields;
use super::remarks::{Remark, Remarks};
use super::shape::Shape;
use super::template::Field;
use crate::number::Code;
use crate::route::Policy;
use crate::snapshot::Record;
use crate::store::{Action, Row};

/// The column at fault, and the reason.
pub type RowFault = (String, String);

/// A row must have no more fields than there are columns, and must not lack one that says where its calls go.
#[inline]
pub fn check_width(
    fields: &Fields,
    shape: &Shape,
    row: &Row,
    is_of_cells: bool,
) -> Result<Option<Remark>, RowFault> {
    let mut unread = shape.mapping.must_be_empty.iter().copied().chain(shape.max_width..fields.count());
    if let Some(index) = unread.find(|&index| !fields.get(index).is_empty()) {
        let reason = format!(
            "{} is under no header; quote any value that holds the delimiter",
            quoted(fields.get(index))
        );
        return Err((format!("column {}", index + 1), reason));
    }
    let missing = || (fields.count()..shape.width).flat_map(|column| shape.mapping.fields_of(column));
    if is_of_cells || row.action != Action::Set || missing().next().is_none() {
        return Ok(None);
    }
    let lacks_rn = missing().any(|field| matches!(field, Field::Rn | Field::RnOrCarrier))
        && row.record.target.is_empty();
    if lacks_rn || row.record == Record::default() {
        let (count, width) = (fields.count(), shape.width);
        let reason = format!(
            "the row has {count} of the {width} fields, so it may be cut; if the rest are meant to be empty, add their delimiters"
        );
        return Err((String::new(), reason));
    }
    Ok(Some(Remark::ShortRow))
}

/// Remarks on what would keep a row from routing calls as it seems to. `policy` is the configuration, if one was given.
#[inline]
pub fn remark_on_routing(row: &Row, policy: Option<&Policy>, is_for_list: bool, remarks: &mut Remarks) {
    if policy.is_some_and(|policy| has_rn_in_other_form(row, policy)) {
        remarks.add(Remark::RnInOtherForm);
    }
    if row.record.extras.via().next().is_none() {
        return;
    }
    if !is_for_list {
        remarks.add(Remark::ViaInTable);
    } else if policy.is_some_and(|policy| has_unknown_peer(row, policy)) {
        remarks.add(Remark::UnknownPeer);
    }
}

/// Whether the configuration knows the row's RN only with a `+` that it lacks, or without one that it has.
fn has_rn_in_other_form(row: &Row, policy: &Policy) -> bool {
    if policy.routes.count() == 0 && policy.network.own_rns.is_empty() {
        return false;
    }
    let Some((number, rn)) =
        row.pattern.first().and_then(|number| Some((number, row.record.rn_for(&number)?)))
    else {
        return false;
    };
    let is_known = |rn: &Code| {
        let scoped = policy.network.scoped_rn(rn, &[], &number);
        policy.routes.names_rn(&scoped) || policy.network.owns_rn(&scoped)
    };
    let other = Code::parse((!rn.is_global()).then_some(b'+').into_iter().chain(rn.digits().iter().copied()));
    !is_known(&rn) && other.is_ok_and(|other| is_known(&other))
}

/// A configuration with no routes is not the one that the list is meant for.
fn has_unknown_peer(row: &Row, policy: &Policy) -> bool {
    policy.routes.count() > 0
        && row.record.extras.via().any(|name| policy.peers.next_hop_named(name).is_none())
}
