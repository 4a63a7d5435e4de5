//! The small scanners that the header parsers share: character classes, numbers,
//! quoted strings, lists and parameters.

const TOKEN: u8 = 1;
const USER: u8 = 2;
const HOST: u8 = 4;
const URI_PARAM: u8 = 8;

static CLASSES: [u8; 256] = {
    const fn mark(classes: &mut [u8; 256], class: u8, extra: &[u8]) {
        let mut byte = 0;
        while byte < 128 {
            if (byte as u8).is_ascii_alphanumeric() {
                classes[byte] |= class;
            }
            byte += 1;
        }
        let mut at = 0;
        while at < extra.len() {
            classes[extra[at] as usize] |= class;
            at += 1;
        }
    }
    let mut classes = [0; 256];
    mark(&mut classes, TOKEN, b"-.!%*_+`'~");
    // `#` should be escaped, but handsets send it bare; `:` opens a password.
    mark(&mut classes, USER, b"-_.!~*'()%&=+$,;?/#:");
    mark(&mut classes, HOST, b"-._");
    mark(&mut classes, URI_PARAM, b"-_.!~*'()%[]/:&+$;=@");
    classes
};

pub fn is_token(byte: u8) -> bool {
    CLASSES[usize::from(byte)] & TOKEN != 0
}

pub fn is_host(byte: u8) -> bool {
    CLASSES[usize::from(byte)] & HOST != 0
}

pub fn is_user_part(text: &[u8]) -> bool {
    all_in(text, USER)
}

pub fn is_uri_params(text: &[u8]) -> bool {
    all_in(text, URI_PARAM)
}

fn all_in(text: &[u8], class: u8) -> bool {
    text.iter().fold(class, |all, &byte| all & CLASSES[usize::from(byte)]) != 0
}

/// Splits off the leading bytes that `accept` takes.
pub fn take_while(text: &[u8], accept: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(|&byte| !accept(byte)).unwrap_or(text.len()))
}

/// Digits only, with any number of leading zeros.
pub fn decimal(text: &[u8]) -> Option<u32> {
    if text.is_empty() {
        return None;
    }
    text.iter()
        .try_fold(0u32, |value, &byte| value.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?))
}

/// The length of the quoted string that opens `text`, or `None` if it never closes.
pub fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match *text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// Where the first `separator` outside quotes and angle brackets is, or the end.
fn find_unquoted(text: &[u8], separator: u8) -> usize {
    let mut at = 0;
    while let Some(found) = memchr::memchr3(separator, b'"', b'<', &text[at..]) {
        at += found;
        let skipped = match text[at] {
            b'"' => quoted_length(&text[at..]),
            b'<' => memchr::memchr(b'>', &text[at..]),
            _ => return at,
        };
        at += skipped.unwrap_or(1);
        if skipped.is_none() {
            // Nothing closes it, so searching again for each later opener would be quadratic.
            return memchr::memchr(separator, &text[at..]).map_or(text.len(), |found| at + found);
        }
    }
    text.len()
}

/// Splits a header value at its first comma: one item, and the rest if there is a comma.
pub fn first_item(value: &[u8]) -> (&[u8], Option<&[u8]>) {
    let end = find_unquoted(value, b',');
    (value[..end].trim_ascii(), value.get(end + 1..).map(<[u8]>::trim_ascii))
}

/// The comma-separated items of a header value.
pub fn list_items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let (item, after) = first_item(rest?);
        rest = after;
        Some(item)
    })
}

/// Decodes `%XX` once; a broken escape stays as it is.
pub fn unescaped(mut text: &[u8]) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let hex = |byte: &u8| char::from(*byte).to_digit(16);
        if let [b'%', high, low, rest @ ..] = text
            && let (Some(high), Some(low)) = (hex(high), hex(low))
        {
            text = rest;
            return Some((high * 16 + low) as u8);
        }
        let (&byte, rest) = text.split_first()?;
        text = rest;
        Some(byte)
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Param<'a> {
    pub name: &'a [u8],
    pub value: Option<&'a [u8]>,
    /// Name and value as received.
    pub text: &'a [u8],
}

impl Param<'_> {
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }
}

/// Iterates over `;name=value;name`, which starts at a semicolon or is empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(pub &'a [u8]);

impl<'a> Params<'a> {
    pub fn named(mut self, name: &str) -> Option<Param<'a>> {
        self.find(|param| param.is(name))
    }
}

impl<'a> Iterator for Params<'a> {
    type Item = Param<'a>;

    fn next(&mut self) -> Option<Param<'a>> {
        let after_semicolon = self.0.get(1..)?;
        let (text, rest) = after_semicolon.split_at(find_unquoted(after_semicolon, b';'));
        self.0 = rest;
        let text = text.trim_ascii();
        let (name, value) = take_while(text, |byte| byte != b'=');
        Some(Param { name: name.trim_ascii_end(), value: value.get(1..).map(<[u8]>::trim_ascii_start), text })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_inside_quotes_and_brackets_split_nothing() {
        let items: Vec<_> = list_items(br#""a,\"b" <sip:c,d@e>, f ,g"#).collect();
        assert_eq!(items, [&br#""a,\"b" <sip:c,d@e>"#[..], b"f", b"g"]);
    }

    #[test]
    fn parameters_allow_blanks_and_quoted_semicolons() {
        let params: Vec<_> = Params(br#"; a = 1 ;b;c="x;y""#).map(|p| (p.name, p.value)).collect();
        assert_eq!(params, [(&b"a"[..], Some(&b"1"[..])), (b"b", None), (b"c", Some(br#""x;y""#))]);
    }

    #[test]
    fn escapes_are_decoded_once() {
        assert_eq!(unescaped(b"%2b1%2532%zz%").collect::<Vec<_>>(), b"+1%32%zz%");
    }
}
