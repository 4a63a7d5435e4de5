//! Compares routing numbers and carrier codes however they are spelled: `+445123456` is `5123456;rn-context=+44`,
//! and is not `5123456;rn-context=+33` (RFC 4694 section 4).

use arrayvec::ArrayVec;

use crate::number::{Code, DialPlan, Number, PrefixMap};
use crate::sip::Subscriber;

/// A code together with the country that it belongs to.
#[derive(Clone, Debug)]
pub struct ScopedCode<'a> {
    written: &'a Code,
    /// Its digits as a global code. Empty if its context is a domain name.
    global: ArrayVec<u8, 48>,
    /// How many of those are the country code.
    country_digits: usize,
    /// It is local and has no context, so its country is only that of the number.
    is_country_assumed: bool,
    is_in_country_of_number: bool,
    /// A North American RN, which is written with or without its 1.
    has_optional_one: bool,
}

impl<'a> ScopedCode<'a> {
    /// `number` is the telephone number that the code is for.
    #[inline]
    pub fn cic(written: &'a Code, context: &[u8], number: &Number) -> Self {
        let mut global = ArrayVec::new();
        let own_country = number.country_code().unwrap_or_default();
        let stated = if context.is_empty() { None } else { Subscriber::new(context).dialled() };
        let front = match &stated {
            _ if written.is_global() => Some(&[][..]),
            Some(context) if context.has_plus => Some(&context.digits[..]),
            _ => Some(own_country).filter(|country| context.is_empty() && !country.is_empty()),
        };
        let is_whole = front.is_some_and(|front| {
            global
                .try_extend_from_slice(front)
                .and_then(|()| global.try_extend_from_slice(written.digits()))
                .is_ok()
        });
        if !is_whole {
            global.clear();
        }
        let country = Number::country_code_in(&global).unwrap_or_default();
        Self {
            written,
            country_digits: country.len(),
            is_country_assumed: !written.is_global() && context.is_empty(),
            is_in_country_of_number: country == own_country,
            has_optional_one: false,
            global,
        }
    }

    #[inline]
    pub fn rn(written: &'a Code, context: &[u8], number: &Number) -> Self {
        let mut rn = Self::cic(written, context, number);
        rn.has_optional_one = rn.country() == b"1";
        // No area code starts with 1.
        if !written.is_global()
            && rn.global.starts_with(b"11")
            && rn.global.len() == written.digits().len() + 1
        {
            rn.global.remove(0);
        }
        rn
    }

    /// Reads a local RN as its country would dial it. `is_international` settles a doubt in favour of a country code.
    pub fn read_as_dialled(&mut self, is_international: bool) {
        let digits = self.written.digits();
        let Some(plan) = DialPlan::for_code(self.country()).filter(|_| !self.written.is_global()) else {
            return;
        };
        let is_whole = digits.len() >= plan.shortest_national() && !is_international;
        if let Some(number) = if is_whole { plan.number(digits) } else { plan.prefix(digits) } {
            self.global = number.digits().iter().copied().collect();
            self.country_digits = number.country_code().map_or(0, <[u8]>::len);
        }
    }

    /// Without a `+`. Empty if it has no global form.
    pub fn global_digits(&self) -> &[u8] {
        &self.global
    }

    pub fn is_same_as(&self, other: &ScopedCode) -> bool {
        if self.global.is_empty() {
            other.global.is_empty() && self.written == other.written
        } else {
            self.global.eq_ignore_ascii_case(&other.global)
        }
    }

    pub fn written(&self) -> &'a Code {
        self.written
    }

    #[inline]
    fn country(&self) -> &[u8] {
        &self.global[..self.country_digits]
    }
}

/// A longest-prefix table whose prefixes match a code in any of its spellings.
#[derive(Debug)]
pub struct CodeMap<T> {
    global: PrefixMap<T>,
    local: PrefixMap<T>,
    /// The country of the local prefixes. With none, it is that of each call's number.
    home: Option<&'static DialPlan>,
}

impl<T> CodeMap<T> {
    pub fn new(home: Option<&'static DialPlan>) -> Self {
        Self { global: PrefixMap::default(), local: PrefixMap::default(), home }
    }

    /// Returns what it replaced, which is only ever a prefix with the very same spelling.
    pub fn insert(&mut self, prefix: &Code, value: T) -> Option<T> {
        if prefix.is_global() { &mut self.global } else { &mut self.local }.insert(prefix.digits(), value)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.global.is_empty() && self.local.is_empty()
    }

    /// Between two prefixes of one length, the one that is spelled like the code wins.
    #[inline]
    pub fn longest(&self, code: &ScopedCode) -> Option<&T> {
        let global = self.global.longest_with_rest(&code.global);
        let local = if self.local.is_empty() { None } else { self.longest_local(code) };
        let in_order = if code.written.is_global() { [global, local] } else { [local, global] };
        in_order.into_iter().flatten().min_by_key(|(_, rest)| *rest).map(|(value, _)| value)
    }

    /// For a table of routes, which may serve several countries: a local prefix also takes any other country's code
    /// that came with no context, if nothing else does.
    #[inline]
    pub fn longest_or_as_written(&self, code: &ScopedCode) -> Option<&T> {
        self.longest(code)
            .or_else(|| self.local.longest(code.written.digits()).filter(|_| code.is_country_assumed))
    }

    #[inline]
    pub fn matches(&self, code: &ScopedCode) -> bool {
        self.longest(code).is_some()
    }

    fn longest_local(&self, code: &ScopedCode) -> Option<(&T, usize)> {
        let is_at_home = code.global.is_empty()
            || self.home.map_or(code.is_in_country_of_number, |home| home.code.as_bytes() == code.country());
        let spellings = [
            (!code.written.is_global()).then(|| code.written.digits()),
            Some(&code.global[code.country_digits..]),
            code.has_optional_one.then_some(&code.global[..]),
        ];
        let found = spellings.into_iter().flatten().filter_map(|digits| self.local.longest_with_rest(digits));
        found.min_by_key(|(_, rest)| *rest).filter(|_| is_at_home)
    }
}

impl CodeMap<()> {
    pub fn of<'c>(prefixes: impl IntoIterator<Item = &'c Code>, home: Option<&'static DialPlan>) -> Self {
        let mut set = Self::new(home);
        prefixes.into_iter().for_each(|prefix| _ = set.insert(prefix, ()));
        set
    }
}
