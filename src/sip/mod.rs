//! SIP on the wire (RFC 3261): parsing into views of the received bytes, and
//! writing into a buffer that the caller owns. Only the stream framer and `contacts` allocate.
//!
//! No parsed value holds a line break other than a fold, and the writer removes
//! folds, so copying a value can never add a header.

mod address;
mod contacts;
mod framing;
mod header;
mod header_names;
mod message;
mod out;
mod response;
mod row_index;
mod scan;
mod tel;
mod uri;
mod vector;
mod via;

pub use address::Address;
pub use contacts::{MAX_CONTACTS, best_contacts, headers_in, seconds_to_keep};
pub use framing::{Frame, Framer, FramingError};
pub use header::{Header, HeaderKind, Headers};
pub use header_names::{is_essential_header, is_header_name, is_same_header, long_name};
pub use message::{Fault, Message, Method, StartLine};
pub use out::Out;
pub use response::{Origin, Status, begin_response, end_response};
pub use scan::{Param, Params, list_items, scan_q, scan_seconds, unescaped};
pub use tel::{Dialled, PORTABILITY_PARAMS, Portability, Subscriber, leading_digits};
pub use uri::{Scheme, Uri, UriError};
pub use via::{Feedback, Via};

/// The largest message in either direction.
pub const MAX_MESSAGE_BYTES: usize = 65_535;

pub const DEFAULT_PORT: u16 = 5060;
