//! Telephone numbers and the codes that route them: E.164 digit strings, each
//! country's dial plan, routing numbers, and longest-prefix tables over them.
//! The lowest layer; nothing here allocates on a lookup.

mod code;
mod dial_plan;
mod e164;
mod prefix_map;

pub use code::{Code, CodeError, MIN_SHARED_DIGITS, RnPattern};
pub use dial_plan::DialPlan;
pub use e164::{MAX_DIGITS, Number, POWERS_OF_TEN, value_of_eight_digits};
pub use prefix_map::PrefixMap;

/// The visual separators of RFC 3966, which carry no meaning.
pub fn is_separator(byte: u8) -> bool {
    matches!(byte, b'-' | b'.' | b'(' | b')')
}
