//! Counts the messages that each IMS scheme adds to setting up a call, as more of the numbers are ported.

use std::path::Path;

use anyhow::ensure;

use super::capture::Seen;
use super::networks::Networks;
use super::scheme::Scheme;

pub const CALLS: usize = 5;
/// INVITE, 100, 180, 200 and ACK: a call from one network to another, with no portability.
pub const PLAIN_LEG: usize = 5;

/// Each with Chen and Ciou's formula: a fixed cost, and one for each ported call.
const SCHEMES: [(&str, &str, [usize; 2]); 4] = [
    ("OQoD", "ims/oqod", [2, 0]),
    ("TQoD", "ims/tqod", [2, 9]),
    ("QoHR", "ims/qohr", [0, 11]),
    ("Redirect", "ims/redirect-380", [0, 5]),
];

/// For each scheme and each count of ported calls from 0 to [`CALLS`], the messages beyond a plain leg for each call.
pub fn measure(portway: &Path) -> anyhow::Result<Vec<Vec<usize>>> {
    let of_scheme = |(_, name, _): &(&str, &str, _)| {
        let scheme = Scheme::load(name)?;
        let networks = Networks::start(&scheme, portway)?;
        let of_share = |ported: usize| {
            // No number is called twice, so that no cache saves a query.
            let numbers: Vec<String> = (0..CALLS)
                .map(|call| format!("tel:980{}{ported}{call}", if call < ported { 1 } else { 2 }))
                .collect();
            let messages = networks.call("origin", &numbers, &scheme.caller, false)?;
            let is_answered = |message: &&Seen| {
                message.kind == "200" && message.method == "INVITE" && message.to == messages[0].from
            };
            ensure!(
                messages.iter().filter(is_answered).count() == CALLS,
                "{name}: not every call was answered"
            );
            let is_between_networks =
                |message: &&Seen| [message.from, message.to].iter().all(|party| party.octets()[3] == 1);
            Ok(messages.iter().filter(is_between_networks).filter(|message| message.method != "BYE").count()
                - CALLS * PLAIN_LEG)
        };
        (0..=CALLS).map(of_share).collect()
    };
    SCHEMES.iter().map(of_scheme).collect()
}

pub fn table(measured: &[Vec<usize>]) -> String {
    let mut text = format!(
        "Extra messages for each call: measured (the paper's)\n\n| ported | {} |\n|---|---|---|---|---|\n",
        SCHEMES.map(|scheme| scheme.0).join(" | ")
    );
    for ported in 0..=CALLS {
        let cell = |((.., [fixed, each]), counts): (&(_, _, [usize; 2]), &Vec<usize>)| {
            let [ours, papers] =
                [counts[ported], fixed * CALLS + each * ported].map(|total| total as f64 / CALLS as f64);
            format!("{ours} ({papers})")
        };
        text += &format!(
            "| {}% | {} |\n",
            100 * ported / CALLS,
            SCHEMES.iter().zip(measured).map(cell).collect::<Vec<_>>().join(" | ")
        );
    }
    text
}
