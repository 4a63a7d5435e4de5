//! Extracts each country's dialling facts from libphonenumber's metadata into a
//! static table, so that no command pays for loading that metadata at run time.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;

use phonenumber::metadata::{DATABASE, Metadata};

fn main() -> Result<(), Box<dyn Error>> {
    let mut countries: Vec<&Metadata> = DATABASE.iter().filter(|m| m.id().len() == 2).collect();
    // A search by country code must meet the code's main country first.
    countries.sort_by_key(|m| (!m.is_main_country_for_code(), m.id().to_owned()));

    let mut table = String::from("[\n");
    for country in countries {
        writeln!(
            table,
            "DialPlan {{ country: {:?}, code: \"{}\", trunk_prefix: {:?}, exit_prefixes: &{:?}, national_lengths: {:#b} }},",
            country.id(),
            country.country_code(),
            country.national_prefix().unwrap_or(""),
            exit_prefixes(country)?,
            national_lengths(country),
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

/// Bit n is set when a fixed or mobile national number may have n digits.
fn national_lengths(country: &Metadata) -> u32 {
    let kinds = country.descriptors();
    [kinds.fixed_line(), kinds.mobile()]
        .into_iter()
        .flatten()
        .flat_map(|kind| kind.possible_length())
        .filter(|&&length| length < 32)
        .fold(0, |bits, length| bits | 1 << length)
}
