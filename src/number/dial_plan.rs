//! Turns what a caller dials, or an operator types, into an international number.

use std::sync::LazyLock;

use super::Number;

/// How numbers are dialled in one country.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct DialPlan {
    /// ISO 3166 alpha-2.
    pub country: &'static str,
    pub code: &'static str,
    pub trunk_prefix: &'static str,
    /// Longest first.
    exit_prefixes: &'static [&'static str],
    /// Bit n is set when a fixed or mobile national number may have n digits.
    national_lengths: u32,
    /// The same, for national numbers of every kind, in any country with this code.
    possible_lengths: u32,
    /// `possible_lengths`, by a national number's first two digits.
    lengths_by_start: &'static [u16; 100],
    /// By the first two digits dialled: bit n is set when n digits are a short code.
    short_code_lengths: &'static [u16; 100],
}

static PLANS: &[DialPlan] = &include!(concat!(env!("OUT_DIR"), "/dial_plans.rs"));

impl DialPlan {
    pub fn for_country(country: &str) -> Option<&'static Self> {
        PLANS.iter().find(|plan| plan.country.eq_ignore_ascii_case(country))
    }

    /// The plan of the main country that uses a country code.
    #[inline]
    pub fn for_code(code: &[u8]) -> Option<&'static Self> {
        static BY_CODE: LazyLock<[Option<&DialPlan>; 1000]> = LazyLock::new(|| {
            let mut by_code = [None; 1000];
            PLANS
                .iter()
                .rev()
                .for_each(|plan| by_code[plan.code.parse::<usize>().unwrap_or(0) % 1000] = Some(plan));
            by_code
        });
        let index = code.iter().take(3).try_fold(0, |value, digit| {
            digit.is_ascii_digit().then(|| value * 10 + usize::from(digit - b'0'))
        })?;
        BY_CODE.get(index).copied().flatten().filter(|plan| plan.code.len() == code.len())
    }

    /// The fewest digits that a fixed or mobile number has after the country code.
    pub fn shortest_national(&self) -> usize {
        self.national_lengths.trailing_zeros() as usize % 32
    }

    /// Whether digits dialled with no `+` are a short code, such as 111 or 988, which has no international form.
    #[inline]
    pub fn is_short_code(&self, digits: &[u8]) -> bool {
        match digits {
            [first @ b'0'..=b'9', second @ b'0'..=b'9', ..] if digits.len() < 16 => {
                let start = usize::from((first - b'0') * 10 + (second - b'0'));
                self.short_code_lengths[start] >> digits.len() & 1 == 1
            }
            _ => digits.len() == 1,
        }
    }

    /// The plan of a number's country code, and the digits after that code.
    #[inline]
    fn of(number: &Number) -> Option<(&'static Self, &[u8])> {
        let code = number.country_code()?;
        Some((Self::for_code(code)?, &number.digits()[code.len()..]))
    }

    /// False if no country with the number's code has numbers of its length.
    pub fn allows_length_of(number: &Number) -> bool {
        Self::of(number).is_none_or(|(plan, national)| plan.possible_lengths >> national.len() & 1 == 1)
    }

    /// Whether the plan has numbers that start as this one does, and have its length.
    #[inline]
    pub fn allows(number: &Number) -> bool {
        Self::of(number).is_some_and(|(plan, national)| plan.allows_national(national))
    }

    /// Whether a line could have this number. Unlike [`Self::allows`], it knows the codes that are no country's.
    #[inline]
    pub fn is_valid(number: &Number) -> bool {
        // ITU-T E.164's global services and networks, such as freephone and satellites.
        const GLOBAL_CODES: [u16; 9] = [800, 808, 870, 878, 881, 882, 883, 888, 979];
        const SHORTEST_GLOBAL: usize = 10;
        match number.digits() {
            // In North America an area code is never N11, and an exchange never starts with 0 or 1.
            [b'1', _, b'1', b'1', ..] | [b'1', _, _, _, b'0' | b'1', ..] => false,
            // Mexico's mobiles lost the 1 after their country code in 2019, and some networks still send it.
            [b'5', b'2', b'1', national @ ..] if national.len() == 10 => true,
            _ if Self::allows(number) => true,
            digits => {
                digits.len() >= SHORTEST_GLOBAL
                    && number.country().is_some_and(|code| GLOBAL_CODES.contains(&code))
            }
        }
    }

    /// Whether the plan has numbers with these leading digits, as far as the first two after the country code tell.
    pub fn allows_prefix(prefix: &Number) -> bool {
        Self::of(prefix).is_some_and(|(plan, national)| plan.lengths_from(national) >> national.len() != 0)
    }

    /// As [`Self::allows`], but a range that is newer than the plan may have any of its country's lengths.
    #[inline]
    pub fn is_possible(number: &Number) -> bool {
        Self::of(number).is_none_or(|(plan, national)| {
            let known = Some(plan.lengths_from(national)).filter(|&lengths| lengths != 0);
            known.unwrap_or(plan.possible_lengths) >> national.len() & 1 == 1
        })
    }

    /// The number less a trunk prefix after its country code, as in +44 07700 900123, where only that is one that
    /// `is_allowed`.
    #[inline]
    pub fn without_trunk_prefix(number: &Number, is_allowed: fn(&Number) -> bool) -> Option<Number> {
        let (plan, national) = Self::of(number)?;
        let shorter = plan.national(plan.after_trunk_prefix(national)?)?;
        (!is_allowed(number) && is_allowed(&shorter)).then_some(shorter)
    }

    #[inline]
    fn allows_national(&self, national: &[u8]) -> bool {
        national.len() < 16 && self.lengths_from(national) >> national.len() & 1 == 1
    }

    /// Bit n is set when a national number with this start may have n digits.
    #[inline]
    fn lengths_from(&self, start: &[u8]) -> u32 {
        let starts = match *start {
            [first @ b'0'..=b'9', second @ b'0'..=b'9', ..] => {
                return self.lengths_by_start[usize::from((first - b'0') * 10 + (second - b'0'))].into();
            }
            [first @ b'0'..=b'9'] => &self.lengths_by_start[usize::from(first - b'0') * 10..][..10],
            _ => self.lengths_by_start,
        };
        starts.iter().fold(0, |all, &lengths| all | u32::from(lengths))
    }

    /// Reads a whole number that has no `+`.
    pub fn number(&self, digits: &[u8]) -> Option<Number> {
        if let Some(international) = self.after_exit_prefix(digits) {
            return Number::from_digits(international);
        }
        let is_national = |digits: &[u8]| digits.len() < 32 && self.national_lengths >> digits.len() & 1 == 1;
        // Only 0 never opens a national number: Russia's trunk prefix 8 also opens area code 812.
        if let Some(rest) = self.after_trunk_prefix(digits)
            && (self.trunk_prefix == "0" || is_national(rest) && !is_national(digits))
        {
            return self.national(rest);
        }
        // With no trunk prefix both readings can fit: Italian mobiles start 39x, and have ten digits.
        let has_our_code = digits.strip_prefix(self.code.as_bytes()).is_some_and(is_national)
            && (self.trunk_prefix == "0" || !is_national(digits) || digits.len() > 10);
        let too_long_for_national = digits.len() >= 32 || self.national_lengths >> digits.len() == 0;
        if has_our_code || too_long_for_national && digits.first() != Some(&b'0') {
            // Service numbers can be longer than any subscriber's, as Australia's 1800 numbers are.
            let is_only_national =
                |international: &Number| self.allows_national(digits) && !Self::allows(international);
            return match Number::from_digits(digits) {
                Some(international) if !has_our_code && is_only_national(&international) => {
                    self.national(digits)
                }
                international => international,
            };
        }
        self.national(digits)
    }

    /// Digits with no `+` as a national number or prefix, with or without the trunk prefix, if that `is_allowed`.
    pub fn as_national(&self, digits: &[u8], is_allowed: fn(&Number) -> bool) -> Option<Number> {
        // In North America the trunk prefix is the country code, so that reading is the international one.
        let after_trunk = self.after_trunk_prefix(digits).filter(|_| self.trunk_prefix != self.code);
        [Some(digits), after_trunk]
            .into_iter()
            .flatten()
            .filter_map(|rest| self.national(rest))
            .find(is_allowed)
    }

    /// Reads the leading digits of numbers, where length says nothing about the form.
    pub fn prefix(&self, digits: &[u8]) -> Option<Number> {
        if let Some(international) = self.after_exit_prefix(digits) {
            return Number::from_digits(international);
        }
        if digits.starts_with(self.code.as_bytes()) {
            return Number::from_digits(digits);
        }
        match self.after_trunk_prefix(digits) {
            Some(rest) if self.trunk_prefix.starts_with('0') => Number::join(self.code.as_bytes(), rest),
            _ => self.national(digits),
        }
    }

    /// The prefix and digits that dial `international` from inside this country.
    pub fn to_national<'a>(&self, international: &'a [u8]) -> (&'static str, &'a [u8]) {
        match international.strip_prefix(self.code.as_bytes()) {
            // North American trunks carry ten digits, without the 1.
            Some(rest) if self.code == "1" => ("", rest),
            Some(rest) => (self.trunk_prefix, rest),
            None => (self.exit_prefixes.first().copied().unwrap_or("00"), international),
        }
    }

    /// The reverse of [`Self::to_national`]: a country code to put in front, and the rest. `None` if `digits` start
    /// with neither an exit prefix nor the trunk prefix.
    pub fn after_dialling_prefix<'a>(&self, digits: &'a [u8]) -> Option<(&'static [u8], &'a [u8])> {
        let abroad = self.after_exit_prefix(digits).map(|rest| (&[][..], rest));
        abroad.or_else(|| Some((self.code.as_bytes(), self.after_trunk_prefix(digits)?)))
    }

    fn national(&self, significant: &[u8]) -> Option<Number> {
        Number::join(self.code.as_bytes(), significant).filter(|_| !significant.is_empty())
    }

    pub fn after_exit_prefix<'a>(&self, digits: &'a [u8]) -> Option<&'a [u8]> {
        let after = |prefix: &&str| digits.strip_prefix(prefix.as_bytes());
        // Where the exit prefix can open a national number too (810 in Russia), only length tells.
        self.exit_prefixes.iter().find_map(after).filter(|rest| digits[0] == b'0' || rest.len() > 8)
    }

    fn after_trunk_prefix<'a>(&self, digits: &'a [u8]) -> Option<&'a [u8]> {
        digits.strip_prefix(self.trunk_prefix.as_bytes()).filter(|_| !self.trunk_prefix.is_empty())
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn dialled_forms_become_international() {
        for (country, dialled, expected) in [
            ("GB", "07700900123", "+447700900123"),
            ("GB", "7700900123", "+447700900123"),
            ("GB", "447700900123", "+447700900123"),
            ("GB", "00447700900123", "+447700900123"),
            ("GB", "12025550143", "+12025550143"),
            ("US", "9175550143", "+19175550143"),
            ("US", "19175550143", "+19175550143"),
            ("US", "011447700900123", "+447700900123"),
            ("RU", "8121234567", "+78121234567"),
            ("RU", "89161234567", "+79161234567"),
            ("RU", "79161234567", "+79161234567"),
            ("RU", "810447700900123", "+447700900123"),
            ("IT", "0212345678", "+390212345678"),
            ("IT", "3931234567", "+393931234567"),
            ("IT", "393931234567", "+393931234567"),
            ("FR", "3310", "+333310"),
            ("FR", "07000111000000", "+337000111000000"),
            ("TW", "980002", "+886980002"),
            ("AU", "0011447700900123", "+447700900123"),
            ("AU", "1800160401", "+611800160401"),
            ("AU", "12025550143", "+12025550143"),
        ] {
            let number = DialPlan::for_country(country).unwrap().number(dialled.as_bytes());
            assert_eq!(number.unwrap().to_string(), expected, "{dialled} in {country}");
        }
    }

    #[test]
    fn short_codes_are_told_from_national_numbers() {
        for (country, short, national) in [
            ("US", "988 411 211 611 0 22395 741741", "2025550123 12025550123 5550123"),
            ("GB", "111 101 116123 118118 1571 61016 18001", "07700900123 7700900123 08001111"),
            ("DE", "115 116117 11833", "030123456 0301234"),
            ("FR", "15 3310 36179 116000 118712", "0123456789"),
            ("AU", "106 1223 1194", "131114 0212345678"),
            ("IT", "1522 116117", "0612345 3931234567"),
            ("LU", "113 12345", "4711 27123456"),
            ("RU", "01 122 900 0890", "89161234567"),
            ("TW", "1922 165", "980002"),
        ] {
            let plan = DialPlan::for_country(country).unwrap();
            for (codes, is_short) in [(short, true), (national, false)] {
                for digits in codes.split(' ') {
                    assert_eq!(plan.is_short_code(digits.as_bytes()), is_short, "{digits} in {country}");
                }
            }
        }
        assert!(PLANS.iter().all(|plan| plan.is_short_code(b"112")));
    }

    #[test]
    fn a_bare_prefix_is_no_number() {
        let plan = DialPlan::for_country("gb").unwrap();
        assert_eq!(plan.number(b"0"), None);
        assert_eq!(plan.number(b"00"), None);
        assert_eq!(plan.number(b""), None);
    }

    #[test]
    fn every_plan_agrees_with_the_country_code_rule() {
        for plan in PLANS {
            let number = Number::join(plan.code.as_bytes(), b"5550100").unwrap();
            assert_eq!(number.country_code(), Some(plan.code.as_bytes()), "{}", plan.country);
        }
        assert_eq!(DialPlan::for_code(b"1").unwrap().country, "US");
    }
}
