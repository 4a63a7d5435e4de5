//! The columns that few rows have, which are stored with their names: `via`, and the operator's own `x_` columns.

/// A length byte precedes each text of a record.
pub const MAX_TEXT_BYTES: usize = 255;
pub const VIA: &str = "via";
/// In one row.
pub const MAX_OWN_COLUMNS: usize = 16;
pub const MAX_COLUMN_NAME_BYTES: usize = 32;

/// Names and values in the order of the names, each after a length byte. No value is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extras<'a>(pub &'a [u8]);

impl<'a> Extras<'a> {
    /// Of two columns with one name, the first stays. Callers keep texts within [`MAX_TEXT_BYTES`].
    pub fn encode<N: AsRef<[u8]>, V: AsRef<[u8]>>(columns: &mut [(N, V)]) -> Vec<u8> {
        columns.sort_by(|a, b| a.0.as_ref().cmp(b.0.as_ref()));
        let firsts = columns.chunk_by(|a, b| a.0.as_ref() == b.0.as_ref()).map(|namesakes| &namesakes[0]);
        let mut bytes = Vec::new();
        for (name, value) in firsts.filter(|(_, value)| !value.as_ref().is_empty()) {
            for text in [name.as_ref(), value.as_ref()].map(|text| &text[..text.len().min(MAX_TEXT_BYTES)]) {
                bytes.push(text.len() as u8);
                bytes.extend_from_slice(text);
            }
        }
        bytes
    }

    /// Empty if there is no such column.
    #[inline]
    pub fn get(mut self, name: &[u8]) -> &'a [u8] {
        self.find(|(own, _)| *own == name).map_or(&[], |(_, value)| value)
    }

    /// The `x_` columns.
    pub fn own(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.filter(|(name, _)| *name != VIA.as_bytes())
    }

    /// The peers' names in `via`, in order.
    #[inline]
    pub fn via(self) -> impl Iterator<Item = &'a [u8]> {
        self.get(VIA.as_bytes()).split(|&byte| byte == b' ').filter(|name| !name.is_empty())
    }

    pub(super) fn is_sound(mut self, is_text: impl Fn(&[u8]) -> bool) -> bool {
        self.all(|(name, value)| (name == VIA.as_bytes() || is_own_column(name)) && is_text(value))
            && self.0.is_empty()
    }
}

impl<'a> Iterator for Extras<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let text = |bytes: &'a [u8]| {
            let (&length, rest) = bytes.split_first()?;
            rest.split_at_checked(length.into())
        };
        let (name, rest) = text(self.0)?;
        let value;
        (value, self.0) = text(rest)?;
        Some((name, value))
    }
}

/// Such a name is safe as it stands in a CSV header and in JSON.
pub fn is_own_column(name: &[u8]) -> bool {
    let is_plain = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
    name.len() <= MAX_COLUMN_NAME_BYTES
        && name.strip_prefix(b"x_").is_some_and(|rest| !rest.is_empty() && rest.iter().all(is_plain))
}

/// What an error says of the names that [`is_own_column`] takes.
pub fn own_column_rule() -> String {
    format!(
        "x_ and then lower-case letters, digits and underscores, {MAX_COLUMN_NAME_BYTES} characters at most"
    )
}
