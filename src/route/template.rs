//! The template of a user part, such as `{number};npdi;rn={rn}`.

use crate::snapshot::{is_own_column, own_column_rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Slot {
    Number,
    Rn,
    RnContext,
    Cic,
    CicContext,
    Carrier,
    RateCode,
}

const SLOTS: [(&str, Slot); 7] = [
    ("number", Slot::Number),
    ("rn", Slot::Rn),
    ("rn_context", Slot::RnContext),
    ("cic", Slot::Cic),
    ("cic_context", Slot::CicContext),
    ("carrier", Slot::Carrier),
    ("rate_code", Slot::RateCode),
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub(super) enum Piece {
    Text(String),
    Slot(Slot),
    /// An `x_` column, by its name.
    Column(String),
}

impl Piece {
    pub fn column(&self) -> Option<&str> {
        if let Self::Column(name) = self { Some(name) } else { None }
    }
}

/// A parameter, which is left out whole when one of its slots is empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ParamTemplate {
    pub name: String,
    /// From the semicolon on.
    pub pieces: Vec<Piece>,
    /// From after the `=`.
    pub value: Vec<Piece>,
    /// A bit for each slot that it uses.
    pub slots: u8,
    /// It tells the next network not to dip: `npdi`, or an `rn` that is not the row's.
    pub claims_dip: bool,
}

impl ParamTemplate {
    /// Whether it holds anything of the call's.
    pub fn is_variable(&self) -> bool {
        self.value.iter().any(|piece| !matches!(piece, Piece::Text(_)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UserTemplate {
    pub(super) head: Vec<Piece>,
    pub(super) params: Vec<ParamTemplate>,
    pub(super) has_rn: bool,
    /// It has `{carrier}` or `{rate_code}`.
    pub(super) has_row_text: bool,
    /// A parameter has an `x_` column, which `spellings` cannot allow for.
    pub(super) has_columns: bool,
    /// All that is written, for each set of filled slots and for a dip that is or is not told. See [`Self::spelled_with`].
    spellings: Box<[Box<[Piece]>]>,
}

impl UserTemplate {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (head, params) = text.split_at(text.find(';').unwrap_or(text.len()));
        let head = pieces(head, may_stand_in_user_part)?;
        if !head.iter().any(|piece| matches!(piece, Piece::Slot(Slot::Number | Slot::Rn))) {
            return Err("it must hold {number} or {rn} before its first semicolon".to_owned());
        }
        let params = params.split(';').skip(1).map(param).collect::<Result<Vec<_>, _>>()?;
        let has_columns = params.iter().flat_map(|param| &param.pieces).any(|piece| piece.column().is_some());
        let template =
            Self { head, params, has_rn: false, has_row_text: false, has_columns, spellings: Box::default() };
        let spelling = |case: u8| {
            let params = template.params_for(case | bit(Slot::Number), case & bit(Slot::Number) != 0);
            joined(template.head.iter().chain(params.flat_map(|param| &param.pieces)))
        };
        Ok(Self {
            has_rn: template.has(Slot::Rn),
            has_row_text: template.has(Slot::Carrier) || template.has(Slot::RateCode),
            spellings: (0..1 << SLOTS.len()).map(spelling).collect(),
            ..template
        })
    }

    /// The parameters that are written, given a bit for each slot that is `filled`.
    pub(super) fn params_for(&self, filled: u8, tells_dip: bool) -> impl Iterator<Item = &ParamTemplate> {
        self.params.iter().filter(move |param| param.slots & !filled == 0 && (tells_dip || !param.claims_dip))
    }

    /// The head and those parameters. The number's slot is always filled, so its bit stands for `tells_dip`.
    #[inline(always)]
    pub(super) fn spelled_with(&self, filled: u8, tells_dip: bool) -> &[Piece] {
        &self.spellings
            [usize::from(filled & !bit(Slot::Number) | if tells_dip { bit(Slot::Number) } else { 0 })]
    }

    pub(super) fn has(&self, slot: Slot) -> bool {
        self.head.contains(&Piece::Slot(slot)) || self.params.iter().any(|param| param.slots & bit(slot) != 0)
    }

    pub fn has_rn(&self) -> bool {
        self.has_rn
    }
}

pub(super) fn bit(slot: Slot) -> u8 {
    1 << slot as u8
}

/// With texts that touch made one.
fn joined<'a>(pieces: impl Iterator<Item = &'a Piece>) -> Box<[Piece]> {
    let mut all = Vec::new();
    for piece in pieces {
        match (all.last_mut(), piece) {
            (Some(Piece::Text(earlier)), Piece::Text(text)) => *earlier += text.as_str(),
            _ => all.push(piece.clone()),
        }
    }
    all.into()
}

fn param(text: &str) -> Result<ParamTemplate, String> {
    let name = text.split('=').next().unwrap_or(text).to_ascii_lowercase();
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        return Err(format!("{name:?} is not a parameter name"));
    }
    let value = pieces(text.split_once('=').map_or("", |(_, value)| value), may_stand_in_user_part)?;
    let pieces = pieces(&format!(";{text}"), may_stand_in_user_part)?;
    let slots = pieces
        .iter()
        .fold(0, |slots, piece| if let Piece::Slot(slot) = piece { slots | bit(*slot) } else { slots });
    Ok(ParamTemplate {
        claims_dip: name == "npdi" || name == "rn" && slots & bit(Slot::Rn) == 0,
        name,
        pieces,
        value,
        slots,
    })
}

/// RFC 3261 would have a `#` escaped, but the switches whose tech prefixes hold one want it as it is.
fn may_stand_in_user_part(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-_.!~*'()&=+$;/%#".contains(character)
}

pub(super) fn pieces(mut text: &str, is_allowed: fn(char) -> bool) -> Result<Vec<Piece>, String> {
    let mut pieces = Vec::new();
    while !text.is_empty() {
        if let Some(inside) = text.strip_prefix('{') {
            let (name, rest) = inside.split_once('}').ok_or("a { is not closed")?;
            let known = || SLOTS.map(|(name, _)| format!("{{{name}}}")).join(", ");
            pieces.push(match SLOTS.iter().find(|slot| slot.0 == name) {
                Some(slot) => Piece::Slot(slot.1),
                None if is_own_column(name.as_bytes()) => Piece::Column(name.to_owned()),
                None if name.starts_with("x_") => {
                    return Err(format!("{{{name}}} must be {}", own_column_rule()));
                }
                None => return Err(format!("{{{name}}} is not one of {}, {{x_NAME}}", known())),
            });
            text = rest;
        } else {
            let (literal, rest) = text.split_at(text.find('{').unwrap_or(text.len()));
            if let Some(bad) = literal.chars().find(|&character| !is_allowed(character)) {
                let place = if bad.is_control() { "a SIP message" } else { "a URI's user part" };
                return Err(format!("{bad:?} cannot stand in {place}"));
            }
            pieces.push(Piece::Text(literal.to_owned()));
            text = rest;
        }
    }
    Ok(pieces)
}
