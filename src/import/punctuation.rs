//! The marks in a number or a code: those that are only presentation, and those that can mean something.

use arrayvec::ArrayVec;

const LOST_DIGITS: &str = "has lost digits to a spreadsheet; format the column as text and export it again";

/// A place where marks stand between two runs of digits.
#[derive(Clone, Copy, Debug)]
pub struct Break<'a> {
    pub head: &'a str,
    marks: &'a str,
    pub tail: &'a str,
}

impl Break<'_> {
    /// Whether it may read as "from `head` to `tail`". Dashes that group digits come in numbers.
    pub fn may_be_range(&self) -> bool {
        let marks = self.marks.trim_matches([' ', '+', '(', ')', '\u{a0}']);
        let is_lone_dash = marks.chars().count() == 1 && marks.contains(is_dash);
        is_lone_dash || matches!(marks, ".." | "..." | "\u{2026}" | "~" | "to")
    }

    pub fn is_the_only_dash(&self) -> bool {
        !self.head.contains(is_dash) && !self.tail.contains(is_dash)
    }

    /// Whether the two sides are like neighbours, as the ends of a range and the members of a list are.
    pub fn has_like_sides(&self, least_length: usize) -> bool {
        let [head, tail] = [self.head, self.tail].map(|side| side.trim_start_matches('+').as_bytes());
        let half = head.len() / 2;
        head.len() == tail.len() && head.len() >= least_length && head[..half] == tail[..half] && head < tail
    }
}

/// From the last to the first. `is_digit` says what is not a mark.
pub fn breaks(text: &str, is_digit: fn(char) -> bool) -> impl Iterator<Item = Break<'_>> {
    let mut rest = text.trim_end_matches(move |c| !is_digit(c));
    std::iter::from_fn(move || {
        let before_digits = rest.trim_end_matches(is_digit);
        rest = before_digits.trim_end_matches(move |c| !is_digit(c));
        let marks = &before_digits[rest.len()..];
        let tail = &text[before_digits.len() - usize::from(marks.ends_with('+'))..];
        (!rest.is_empty()).then_some(Break { head: rest, marks, tail })
    })
}

/// `="0123"` and `'0123` are the two ways to make a spreadsheet keep a number as text.
pub fn unwrapped(text: &str) -> &str {
    let text = text.strip_prefix("=\"").unwrap_or(text).trim_matches(['"', '\'', ' ']);
    text.split_at_checked(4)
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("tel:"))
        .map_or(text, |(_, rest)| rest.trim_start())
}

pub fn is_dash(mark: char) -> bool {
    matches!(mark, '-' | '\u{2010}'..='\u{2015}' | '\u{2212}')
}

pub fn is_decoration(mark: char) -> bool {
    mark.is_whitespace()
        || is_dash(mark)
        || matches!(mark, '.' | '(' | ')' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
}

/// Takes off what is only presentation, and refuses what a spreadsheet has rounded.
pub fn tidy(text: &[u8]) -> Result<ArrayVec<u8, 64>, String> {
    if let Ok(plain) = ArrayVec::try_from(text)
        && text.iter().all(u8::is_ascii_digit)
    {
        return Ok(plain);
    }
    let text = String::from_utf8_lossy(text);
    let mut text = unwrapped(&text).to_owned();
    if let Some((mantissa, exponent)) = split_scientific(&text) {
        text = mantissa.replace(['.', ','], "");
        if text.trim_start_matches('+').len() != exponent + 1 {
            return Err(LOST_DIGITS.to_owned());
        }
    } else if let Some((whole, zeros)) = text.split_once(['.', ','])
        && matches!(zeros, "0" | "00")
        && whole.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit())
    {
        text.truncate(whole.len());
    } else if text.split(',').skip(1).all(|thousands| thousands.len() == 3) {
        text = text.replace(',', "");
    }
    // In +44 (0)20 the 0 is dialled only from inside the country.
    if text.starts_with('+') || text.starts_with("00") {
        text = text.replacen("(0)", "", 1);
    }

    let mut tidy = ArrayVec::new();
    for character in text.chars().filter(|&character| !is_decoration(character)) {
        tidy.try_push(u8::try_from(character).unwrap_or(b'?')).map_err(|_| "is far too long".to_owned())?;
    }
    Ok(tidy)
}

/// The parts of `4.47701E+11`. Without a point or a sign, `5E12` is a hex code.
fn split_scientific(text: &str) -> Option<(&str, usize)> {
    let (mantissa, exponent) = text.split_once(['E', 'e'])?;
    let is_decimal = mantissa.bytes().all(|byte| byte.is_ascii_digit() || b"+.,".contains(&byte));
    let is_marked = mantissa.contains(['.', ',']) || exponent.starts_with('+');
    Some((mantissa, usize::from(exponent.parse::<u8>().ok()?))).filter(|_| is_decimal && is_marked)
}
