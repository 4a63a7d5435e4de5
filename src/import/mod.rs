//! Operators' files to rows. Every line of a file becomes a row, or is counted under a reason that the user sees.
//!
//! `source` unpacks and hashes, and `workbook` and `xml` make lines of what is not text. `lines` finds the encoding
//! and the line ends, and `shape` the delimiter and the header. `fields` splits, `mapping` takes columns to Portway's
//! fields, and `row` checks the values. `margins` tells what is no row, `habits` settles a doubtful value from the
//! rest of the file, and `account` keeps the counts and the notes.

mod account;
mod cell;
mod dates;
mod ending;
mod faults;
mod fields;
mod format;
mod habits;
mod layout;
mod lines;
mod mapping;
mod margins;
mod numbers;
mod options;
mod punctuation;
mod reader;
mod remarks;
mod repeats;
mod row;
mod row_checks;
mod rows;
mod shape;
mod source;
mod spool;
mod template;
mod workbook;
mod xml;
mod zones;

pub use account::{Detected, Reading};
pub use cell::defuse_formula;
pub use dates::{DateOrder, parse_time};
pub use faults::{Fault, Faults, ImportError};
pub use format::Format;
pub use layout::layout_names;
pub use numbers::{parse_number, parse_prefix};
pub use options::{FormatOptions, OptionError, parse_country};
pub use reader::{Import, Input};

/// The longest line, and so the longest row.
pub const MAX_LINE_BYTES: usize = 64 << 10;
pub const MAX_FIELDS: usize = 256;
