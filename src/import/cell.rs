//! A cell's value, less what spreadsheets and databases wrap around it, and the guard that keeps text as it is.

/// Empty for a missing value.
#[inline]
pub fn value_of(cell: &[u8]) -> &[u8] {
    match cell {
        [b'=', b'"', text @ .., b'"'] => text.trim_ascii(),
        [b'\'', text @ ..] if text.first().is_some_and(u8::is_ascii_digit) || needs_guard(text) => text,
        _ if is_missing(cell) => &[],
        _ => without_fraction(cell).unwrap_or(cell),
    }
}

#[inline]
fn is_missing(cell: &[u8]) -> bool {
    cell == b"\\N" || cell.eq_ignore_ascii_case(b"NULL") || cell.eq_ignore_ascii_case(b"N/A")
}

/// The digits of `123.0`, which is how a column of whole numbers comes out of a program that read it as floats.
#[inline]
fn without_fraction(cell: &[u8]) -> Option<&[u8]> {
    let ([whole @ .., b'.' | b',', b'0'] | [whole @ .., b'.' | b',', b'0', b'0']) = cell else { return None };
    let digits = whole.strip_prefix(b"+").unwrap_or(whole);
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit)).then_some(whole)
}

/// Such as `#N/A`, `#REF!` or `#####`: a value that a spreadsheet has lost.
pub fn is_spreadsheet_error(cell: &[u8]) -> bool {
    match cell {
        b"#N/A" => true,
        [b'#', name @ .., b'!' | b'?'] => !name.contains(&b' '),
        _ => cell.len() > 1 && cell.iter().all(|&byte| byte == b'#'),
    }
}

/// An apostrophe is in the list so that the guard can always be told from the text.
fn needs_guard(text: &[u8]) -> bool {
    matches!(text.first(), Some(b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r' | b'\''))
        || is_missing(text)
        || without_fraction(text).is_some()
}

/// Puts an apostrophe before text that a spreadsheet would run, or that would be read back as something else.
/// The reader takes it off again.
pub fn defuse_formula(text: &str) -> String {
    if needs_guard(text.as_bytes()) { format!("'{text}") } else { text.to_owned() }
}
