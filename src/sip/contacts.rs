//! The Contacts of a redirect: their order, and how long they may be kept (RFC 3261 8.1.3.4, 8.3).

use super::{Address, Message, scan_q, scan_seconds};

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
