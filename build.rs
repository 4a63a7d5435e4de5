//! Extracts each country's dialling facts from libphonenumber's metadata into a
//! static table, so that no command pays for loading that metadata at run time.

use std::collections::HashSet;
use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;

use phonenumber::metadata::{DATABASE, Descriptor, Metadata};
use regex_automata::hybrid::dfa::DFA;
use regex_automata::{Anchored, Input};

const SHORT_CODES: &str = include_str!("src/number/short_codes.txt");
/// Up to this length, whatever cannot be a national number is a short code, since operators have codes of their own.
const LONGEST_UNLISTED_SHORT_CODE: u32 = 5;
const LONGEST_SHORT_CODE: usize = 10;
const LONGEST_NATIONAL_NUMBER: usize = 14;

/// By the first two digits: bit n is set when there may be n digits in all.
type Lengths = [u16; 100];

fn main() -> Result<(), Box<dyn Error>> {
    let mut countries: Vec<&Metadata> = DATABASE.iter().filter(|m| m.id().len() == 2).collect();
    // A search by country code must meet the code's main country first.
    countries.sort_by_key(|m| (!m.is_main_country_for_code(), m.id().to_owned()));

    let mut table = String::from("[\n");
    for &country in &countries {
        let sharers = countries.iter().filter(|other| other.country_code() == country.country_code());
        let of_code: Vec<&Descriptor> = sharers.flat_map(|sharer| kinds(sharer)).flatten().collect();
        writeln!(
            table,
            "DialPlan {{ country: {:?}, code: \"{}\", trunk_prefix: {:?}, exit_prefixes: &{:?}, national_lengths: {:#b}, \
             possible_lengths: {:#b}, lengths_by_start: &{:?}, short_code_lengths: &{:?} }},",
            country.id(),
            country.country_code(),
            country.national_prefix().unwrap_or(""),
            exit_prefixes(country)?,
            lengths_of(kinds(country).take(2)),
            lengths_of(of_code.iter().copied().map(Some)),
            lengths_matching(&any_of(of_code.into_iter()), LONGEST_NATIONAL_NUMBER)?,
            short_code_lengths(country)?,
        )?;
    }
    table.push(']');

    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("dial_plans.rs"), table)?;
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}

/// The international prefixes of up to four digits, longest first, and the common `00`.
fn exit_prefixes(country: &Metadata) -> Result<Vec<String>, regex::Error> {
    let pattern = country.international_prefix().map_or("00", |p| p.as_str());
    let mut prefixes = Vec::new();
    if pattern.bytes().all(|b| b.is_ascii_digit()) {
        prefixes.push(pattern.to_owned());
    } else {
        let whole = regex::Regex::new(&format!("(?x)^(?:{pattern})$"))?;
        for width in (2..=4usize).rev() {
            let all = (0..10u32.pow(width as u32)).map(|n| format!("{n:0width$}"));
            prefixes.extend(all.filter(|digits| whole.is_match(digits)));
        }
    }
    if !prefixes.iter().any(|prefix| prefix == "00") {
        prefixes.push("00".to_owned());
    }
    Ok(prefixes)
}

/// Every kind of national number, with fixed and mobile first.
fn kinds(country: &Metadata) -> impl Iterator<Item = Option<&Descriptor>> {
    let all = country.descriptors();
    [
        all.fixed_line(),
        all.mobile(),
        all.toll_free(),
        all.premium_rate(),
        all.shared_cost(),
        all.personal_number(),
        all.voip(),
        all.pager(),
        all.uan(),
        all.voicemail(),
    ]
    .into_iter()
}

/// Bit n is set when a national number of these kinds may have n digits.
fn lengths_of<'a>(kinds: impl Iterator<Item = Option<&'a Descriptor>>) -> u32 {
    let lengths = kinds.flatten().flat_map(|kind| kind.possible_length());
    lengths.filter(|&&length| length < 32).fold(0, |bits, length| bits | 1 << length)
}

/// What has the form of a short code, and cannot be a national number with or without its trunk prefix.
fn short_code_lengths(country: &Metadata) -> Result<Lengths, Box<dyn Error>> {
    let listed = SHORT_CODES.lines().find_map(|line| line.strip_prefix(country.id())?.strip_prefix(' '));
    let short = format!("{}|[0-9]{{2,{LONGEST_UNLISTED_SHORT_CODE}}}", listed.unwrap_or(""));
    let trunk = country.national_prefix().unwrap_or("");
    let national = format!("(?:{trunk})?(?:{})", any_of(kinds(country).flatten()));
    let [short, national] = [short, national].map(|pattern| lengths_matching(&pattern, LONGEST_SHORT_CODE));
    let (short, national) = (short?, national?);
    Ok(std::array::from_fn(|start| short[start] & !national[start]))
}

/// The pattern for a national number of any of these kinds.
fn any_of<'a>(kinds: impl Iterator<Item = &'a Descriptor>) -> String {
    kinds.map(|kind| kind.national_number().as_str()).collect::<Vec<_>>().join("|")
}

fn lengths_matching(pattern: &str, longest: usize) -> Result<Lengths, Box<dyn Error>> {
    let every_match = DFA::config().match_kind(regex_automata::MatchKind::All);
    let dfa = DFA::builder().configure(every_match).build(&format!("(?x-u)(?:{pattern})"))?;
    let (mut cache, mut lengths) = (dfa.create_cache(), [0; 100]);
    let start = dfa.start_state_forward(&mut cache, &Input::new("").anchored(Anchored::Yes))?;
    // Each state that the digits so far can reach, with the value of their first two.
    let mut reached = HashSet::from([(start, 0)]);
    for length in 1..=longest {
        for (state, first) in std::mem::take(&mut reached) {
            for digit in 0..10 {
                let next = dfa.next_state(&mut cache, state, b'0' + digit)?;
                if !next.is_dead() {
                    reached.insert((next, if length <= 2 { first * 10 + usize::from(digit) } else { first }));
                }
            }
        }
        for &(state, first) in reached.iter().filter(|_| length >= 2) {
            lengths[first] |= u16::from(dfa.next_eoi_state(&mut cache, state)?.is_match()) << length;
        }
    }
    Ok(lengths)
}
