//! The `name-addr` of From, To and their kin: a URI and the header's own parameters.

use super::scan::{self, Params};
use super::vector::split_before;

#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    pub uri: &'a [u8],
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    #[inline(always)]
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let quoted = value.first() == Some(&b'"');
        let after_quotes = if quoted { &value[scan::quoted_length(value)?..] } else { value };
        let (before, from_mark) = split_before(after_quotes, |block| block.is(b'<') | block.is(b';'));
        let (uri, rest) = match from_mark {
            [b'<', inside @ ..] => {
                let (uri, from_close) = split_before(inside, |block| block.is(b'>'));
                (uri, from_close.get(1..)?)
            }
            _ if quoted => return None,
            // Without brackets, parameters belong to the header (RFC 3261 20.10).
            _ => (before, from_mark),
        };
        let (uri, rest) = (scan::trim(uri), scan::trim_start(rest));
        (!uri.is_empty() && matches!(rest.first(), None | Some(b';')))
            .then_some(Self { uri, params: Params(rest) })
    }

    pub fn tag(&self) -> Option<&'a [u8]> {
        self.params.named("tag").map(|param| param.value.unwrap_or_default())
    }
}
