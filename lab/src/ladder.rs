//! What was seen, as a ladder to read and as a path to compare.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use super::capture::Seen;

const COLUMN: usize = 16;

pub type Names = HashMap<Ipv4Addr, String>;

fn name_of(address: Ipv4Addr, names: &Names) -> String {
    names.get(&address).cloned().unwrap_or_else(|| address.to_string())
}

/// A column for each party, in the order in which they first appear.
pub fn ladder(messages: &[Seen], names: &Names) -> String {
    let mut parties: Vec<Ipv4Addr> = Vec::new();
    for party in messages.iter().flat_map(|message| [message.from, message.to]) {
        parties.extend((!parties.contains(&party)).then_some(party));
    }
    let heading: String =
        parties.iter().map(|&party| format!("{:<COLUMN$}", name_of(party, names))).collect();
    let mut lines = vec![heading.trim_end().to_owned()];
    for message in messages {
        let [from, to] = [message.from, message.to]
            .map(|party| COLUMN * parties.iter().position(|&known| known == party).unwrap_or(0));
        let mut line = vec![format!("{:<COLUMN$}", "|"); parties.len() - 1].concat() + "|";
        let (label, room) = (format!(" {} ", message.kind), from.abs_diff(to).saturating_sub(2));
        let arrow = if from < to { format!("{label:-^room$}>") } else { format!("<{label:-^room$}") };
        line.replace_range(from.min(to) + 1..from.max(to).max(from.min(to) + 1), &arrow);
        let is_telling = !matches!(&*message.kind, "ACK" | "BYE");
        lines.push(
            format!("{line}  {}", if is_telling { &*message.subject } else { "" }).trim_end().to_owned(),
        );
    }
    lines.join("\n")
}

/// The messages that decide where a call goes: each hop of the request after the caller's own, each query and its
/// answer, each refusal or redirect, and the caller's final answer. A `sip:` URI that names the party that it is
/// sent to, and the Contact of a redirect, are cut to their user part.
pub fn path(messages: &[Seen], names: &Names) -> Vec<String> {
    let caller = messages.first().map(|first| first.from);
    let step = |message: &Seen| {
        let is_initial = matches!(&*message.method, "INVITE" | "MESSAGE" | "");
        let is_passing =
            message.kind.starts_with('1') || message.kind.starts_with('2') && Some(message.to) != caller;
        let subject = match message.subject.strip_prefix("sip:").and_then(|uri| uri.split_once('@')) {
            Some((user, rest))
                if message.kind.starts_with('3')
                    || rest.split(' ').next() == Some(&format!("{}:5060;user=phone", message.to)) =>
            {
                user.to_owned() + rest.find(' ').map_or("", |at| &rest[at..])
            }
            _ => message.subject.clone(),
        };
        let [from, to] = [message.from, message.to].map(|party| name_of(party, names));
        (is_initial && !is_passing)
            .then(|| format!("{from} > {to} {} {subject}", message.kind).trim_end().to_owned())
    };
    messages.iter().skip(1).filter_map(step).collect()
}
