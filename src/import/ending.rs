//! Judges a last line that has no line end. Many programs write none, and so does a transfer that was cut; what tells
//! them apart is whether its last field is like those above it.

use hashbrown::HashSet;

use super::faults::quoted;
use super::fields::Fields;
use super::shape::Shape;
use super::template::Field;

const MAX_VALUES: usize = 4096;

/// What the last column has held so far.
#[derive(Debug)]
pub struct LastColumn {
    /// `None` if nothing reads it.
    read_as: Option<(usize, Field)>,
    /// For values without a `+` and for those with one: bit n is set when one had n bytes.
    lengths: [u64; 2],
    values: HashSet<Box<[u8]>, foldhash::fast::RandomState>,
}

impl LastColumn {
    pub fn of(shape: &Shape) -> Self {
        let column = shape.width.saturating_sub(1);
        let read_as = shape.mapping.fields_of(column).next().map(|field| (column, field));
        Self { read_as, lengths: [0; 2], values: HashSet::default() }
    }

    #[inline]
    pub fn remember(&mut self, fields: &Fields) {
        let Some((column, field)) = self.read_as else { return };
        let value = fields.get(column);
        self.lengths[usize::from(value.starts_with(b"+"))] |= 1 << value.len().min(63);
        if field.is_text() && self.values.len() < MAX_VALUES && !self.values.contains(value) {
            self.values.insert(value.into());
        }
    }

    /// Why a row with no line end looks cut, if it does.
    pub fn sign_of_cut(&self, fields: &Fields, shape: &Shape) -> Option<String> {
        if fields.has_open_quote {
            return Some("the last row has a quote that is not closed".to_owned());
        }
        if fields.count() < shape.width
            && (fields.count()..shape.width).any(|at| shape.mapping.fields_of(at).count() > 0)
        {
            return Some("the last row is short".to_owned());
        }
        let (column, field) = self.read_as?;
        let value = fields.get(column);
        let alike = match value.first() {
            None => self.lengths[0] | self.lengths[1],
            Some(&first) => self.lengths[usize::from(first == b'+')],
        };
        let is_cut = match field.is_text() {
            true => !self.values.contains(value) && self.values.iter().any(|whole| whole.starts_with(value)),
            false => alike >> value.len().min(63) > 1 && alike >> value.len().min(63) & 1 == 0,
        };
        is_cut.then(|| format!("the last field, {}, is shorter than those above it", quoted(value)))
    }
}
