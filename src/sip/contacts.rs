//! The Contacts of a redirect: their order, how long they may be kept, and the headers that they ask for
//! (RFC 3261 8.1.3.4, 8.3, 19.1.5).

use super::{Address, Message, Uri, is_essential_header, is_header_name, scan_q, scan_seconds, unescaped};

/// Any further ones are not read.
pub const MAX_CONTACTS: usize = 16;
/// What a malformed expiry stands for (RFC 3261 20.10).
const MALFORMED_EXPIRY_SECONDS: u32 = 3600;

pub fn best_contacts<'a>(values: impl Iterator<Item = &'a [u8]>) -> Vec<Address<'a>> {
    let mut contacts: Vec<Address> = values.filter_map(Address::parse).take(MAX_CONTACTS).collect();
    contacts.sort_by_key(|contact| {
        std::cmp::Reverse(contact.params.named("q").and_then(|q| scan_q(q.value?)).unwrap_or(1000))
    });
    contacts
}

/// `None` unless every Contact has an expiry, of its own or from the Expires header.
pub fn seconds_to_keep(contacts: &[Address], response: &Message) -> Option<u32> {
    let general = response.rows_named("expires", "").next().map(|row| row.value());
    let of_one = |contact: &Address| {
        let text = contact.params.named("expires").map(|own| own.value.unwrap_or_default()).or(general)?;
        Some(scan_seconds(text).unwrap_or(MALFORMED_EXPIRY_SECONDS))
    };
    contacts.iter().map(of_one).min()?
}

/// The name and value of each header in a URI, unescaped, less any that it would be unsafe to honour.
pub fn headers_in<'a>(uri: &Uri<'a>) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> + use<'a> {
    uri.headers.get(1..).unwrap_or_default().split(|&byte| byte == b'&').filter_map(|pair| {
        let (name, from_equals) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
        let (name, value): (Vec<u8>, Vec<u8>) =
            (unescaped(name).collect(), unescaped(&from_equals[1..]).collect());
        let is_safe = is_header_name(&name)
            && !is_essential_header(&name)
            && !name.eq_ignore_ascii_case(b"body")
            && !value.iter().any(u8::is_ascii_control);
        is_safe.then_some((name, value))
    })
}
