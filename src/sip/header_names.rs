//! What is known of header names: their compact forms, and which of them SIP cannot do without.

const COMPACT_FORMS: [(u8, &str); 19] = [
    (b'a', "Accept-Contact"),
    (b'b', "Referred-By"),
    (b'c', "Content-Type"),
    (b'd', "Request-Disposition"),
    (b'e', "Content-Encoding"),
    (b'f', "From"),
    (b'i', "Call-ID"),
    (b'j', "Reject-Contact"),
    (b'k', "Supported"),
    (b'l', "Content-Length"),
    (b'm', "Contact"),
    (b'o', "Event"),
    (b'r', "Refer-To"),
    (b's', "Subject"),
    (b't', "To"),
    (b'u', "Allow-Events"),
    (b'v', "Via"),
    (b'x', "Session-Expires"),
    (b'y', "Identity"),
];

const ESSENTIAL: [&str; 20] = [
    "Via",
    "From",
    "To",
    "Call-ID",
    "CSeq",
    "Max-Forwards",
    "Contact",
    "Route",
    "Record-Route",
    "Content-Length",
    "Content-Type",
    "Content-Encoding",
    "Require",
    "Proxy-Require",
    "Unsupported",
    "RSeq",
    "RAck",
    "Event",
    "Subscription-State",
    "Refer-To",
];

/// A name with any compact form spelled out.
pub fn long_name(name: &[u8]) -> &[u8] {
    let compact = COMPACT_FORMS.iter().find(|(letter, _)| name.eq_ignore_ascii_case(&[*letter]));
    compact.map_or(name, |(_, long)| long.as_bytes())
}

pub fn is_same_header(one: &[u8], other: &[u8]) -> bool {
    long_name(one).eq_ignore_ascii_case(long_name(other))
}

/// Whether a transaction, a dialog or a body would break without this header, or with one that is made up.
pub fn is_essential_header(name: &[u8]) -> bool {
    ESSENTIAL.iter().any(|essential| is_same_header(name, essential.as_bytes()))
}

pub fn is_header_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().copied().all(super::scan::is_token)
}
