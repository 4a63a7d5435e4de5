//! Turns the TOML parser's errors about a value of the wrong type into ones that show what to write instead.

use super::problem::Problem;

/// What a duration says that it expects, which is how its error is recognised here.
pub const EXPECTS_DURATION: &str = "a duration in quotes";

pub fn explain(error: &toml::de::Error, text: &str) -> Problem {
    let message = error.message();
    let written = error.span().and_then(|span| text.get(span)).and_then(|written| written.lines().next());
    let cure = written.and_then(|written| cure(message, written.trim()));
    Problem(error.span(), cure.map_or_else(|| message.to_owned(), |cure| format!("{message}; {cure}")))
}

/// `written` is the first line of the value or of the table's header.
fn cure(message: &str, written: &str) -> Option<String> {
    let (found, expected) = message.strip_prefix("invalid type: ")?.rsplit_once(", expected ")?;
    let (name, unquoted) = (written.trim_matches(['[', ']']), written.trim_matches(['"', '\'']));
    let is_scalar = !matches!(found, "map" | "sequence");
    let is_string = found.starts_with("string");
    Some(match expected {
        "a sequence" if found == "map" && written.starts_with('[') => {
            format!("this table can be repeated, so write its header as [[{name}]]")
        }
        "a sequence" if is_string => format!("this key takes a list, so write [{written}]"),
        "a sequence" if is_scalar => format!("this key takes a list of strings, so write [\"{written}\"]"),
        EXPECTS_DURATION if is_scalar => format!("give it a unit, as in \"{written}s\" or \"{written}ms\""),
        _ if !is_scalar && written.starts_with("[[") => {
            format!("this table comes once, so write its header as [{name}]")
        }
        _ if found == "sequence" && !expected.starts_with("struct") => {
            "this key takes one value, not a list".to_owned()
        }
        "a boolean" => "write true or false, with no quotes".to_owned(),
        _ if is_string && unquoted.parse::<u64>().is_ok() => format!("write {unquoted} with no quotes"),
        _ if is_scalar && !is_string && expected.contains("string") => format!("write \"{written}\""),
        _ => return None,
    })
}
