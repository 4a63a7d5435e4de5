//! What a request loses and gains when a rule withholds its caller: user privacy by RFC 3323, and `id` by RFC 3325.

use crate::sip::{Address, Message, Out, is_same_header};

/// Those of RFC 3323 5.3, and the identities that nobody has asserted.
const REVEALING_HEADERS: [&str; 8] = [
    "Subject",
    "Call-Info",
    "Organization",
    "User-Agent",
    "Reply-To",
    "In-Reply-To",
    "P-Preferred-Identity",
    "Remote-Party-ID",
];

/// Which end of one request is a caller that a rule has withheld.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    Nobody,
    Sender,
    /// It is the callee's request, inside the dialog.
    Recipient,
}

pub fn reveals_caller(name: &[u8]) -> bool {
    REVEALING_HEADERS.iter().any(|revealing| is_same_header(name, revealing.as_bytes()))
}

/// Whether [`write_rows`] writes it anew.
pub fn is_rewritten(name: &[u8]) -> bool {
    is_same_header(name, b"From") || is_same_header(name, b"Privacy")
}

/// The tag stays, since it identifies the dialog (RFC 3323 4.1.1.3).
pub fn write_anonymous_from(out: &mut Out, request: &Message) {
    out.put("From: \"Anonymous\" <sip:anonymous@anonymous.invalid>");
    if let Some(tag) = Address::parse(request.from).and_then(|from| from.tag()) {
        out.put(";tag=").put_value(tag, true);
    }
    out.put("\r\n");
}

/// Whatever other privacy the caller has asked for stays. Its `none` does not, or any caller could undo the rule.
pub fn write_rows(out: &mut Out, request: &Message) {
    write_anonymous_from(out, request);
    out.put("Privacy: id");
    let is_kept = |value: &&[u8]| {
        !value.is_empty()
            && value.iter().all(u8::is_ascii_alphanumeric)
            && ![&b"id"[..], b"none"].iter().any(|own| value.eq_ignore_ascii_case(own))
    };
    for value in request.privacy_values().filter(is_kept) {
        out.put(";").put(value);
    }
    out.put("\r\n");
}
