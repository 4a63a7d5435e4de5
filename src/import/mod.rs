//! Operators' files to rows. One reader serves every layout:
//!
//! `source` unpacks and hashes, `lines` finds the encoding and the line ends, `fields`
//! splits, `mapping` takes columns to Portway's fields, and `row` checks the values.
//! `shape` looks at the first lines to find the delimiter and the header.

mod dates;
mod faults;
mod fields;
mod layout;
mod lines;
mod mapping;
mod numbers;
mod reader;
mod repeats;
mod row;
mod shape;
mod source;
mod template;
mod workbook;

pub use dates::{DateOrder, parse_time};
pub use faults::{Fault, Faults, ImportError, defuse_formula};
pub use layout::Format;
pub use numbers::{parse_number, parse_prefix};
pub use reader::{Import, Input};

/// The longest line, and so the longest row.
pub const MAX_LINE_BYTES: usize = 64 << 10;
pub const MAX_FIELDS: usize = 256;
