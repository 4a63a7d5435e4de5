//! Files that others wrote. The SIP messages name outside hosts, so they go through the engine only.

use crate::support::engine::{CALLER, Node};
use crate::support::{SAMPLE, Site, corpus};

#[test]
fn rfc_4475_and_5118_messages_get_what_a_redirect_server_may_give() {
    for (folder, count) in [("rfc4475", 49), ("rfc5118", 12)] {
        let Some(folder) = corpus(folder) else { return };
        let mut node = Node::new("", SAMPLE);
        let expected = std::fs::read_to_string(folder.join("expected.tsv")).unwrap();
        let rows: Vec<Vec<&str>> = expected.lines().skip(1).map(|row| row.split('\t').collect()).collect();
        assert_eq!(rows.len(), count);
        for row in rows {
            let (name, allowed) = (row[0], row[3]);
            let message = std::fs::read(folder.join(format!("{name}.dat"))).unwrap();
            let got = node
                .handle(CALLER, &message)
                .first()
                .map_or("drop".to_owned(), |answer| answer.0.code().to_string());
            // The table is for a proxy. None of these dials a number, and a redirect server
            // answers OPTIONS itself and ignores Proxy-Require (RFC 3261 8.3).
            let accepted = if message.starts_with(b"OPTIONS") { "200" } else { "404" };
            let allowed = allowed.replace("forward", accepted).replace("420", accepted);
            assert!(allowed.split('|').any(|allowed| allowed == got), "{name}: {got}, not {allowed}");
        }
    }
}

#[test]
fn rfc_4475_and_5118_messages_get_what_a_proxy_may_do() {
    // wsinv has a To tag and no Route of ours, and is forwarded only for a peer that is set so.
    let config = "[sip]\nmode = 'proxy'\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\nto = ['udp:127.0.0.2']\ntrusted = true\n\
                  ignores_record_route = true\n[[route]]\ndefault = true\nvia = ['a']";
    for folder in ["rfc4475", "rfc5118"] {
        let Some(folder) = corpus(folder) else { return };
        for row in std::fs::read_to_string(folder.join("expected.tsv")).unwrap().lines().skip(1) {
            let row: Vec<&str> = row.split('\t').collect();
            let message = std::fs::read(folder.join(format!("{}.dat", row[0]))).unwrap();
            let mut sent = Node::new(config, SAMPLE).handle(CALLER, &message);
            sent.retain(|(message, _)| message.kind() != "100");
            let got = match &sent[..] {
                [] => "drop",
                [(copy, to)] if to.to_string() == "127.0.0.2:5060" => {
                    assert!(portway::sip::Message::of(copy.0.as_bytes()).fault.is_none(), "{}", copy.0);
                    assert!(!copy.first_line().contains('?') || row[0] == "intmeth", "{}", copy.0);
                    assert!(row[0] != "wsinv" || copy.header("Max-Forwards") == "67");
                    assert!(row[0] != "dblreq" || !copy.0.contains("INVITE"));
                    "forward"
                }
                [(answer, _)] => answer.kind(),
                _ => panic!("{}: {sent:?}", row[0]),
            };
            assert!(row[3].split('|').any(|allowed| allowed == got), "{}: {got}, not {}", row[0], row[3]);
        }
    }
}

/// Looks up every number, and compares the carriers.
fn check_holders(site: &Site, expected: &[(String, Option<String>)]) {
    let numbers: String = expected.iter().map(|(number, _)| format!("{number}\n")).collect();
    let found = site.feed(&["lookup", "-"], numbers).json();
    assert_eq!(found.len(), expected.len());
    for (line, (number, carrier)) in found.iter().zip(expected) {
        assert_eq!(line["carrier"].as_str(), carrier.as_deref(), "{number}");
    }
}

#[test]
fn ofcoms_mobile_blocks_load_whole() {
    let Some(path) = corpus("ranges/uk-ofcom-S7.csv") else { return };
    let rows = csv::Reader::from_path(&path).unwrap().into_records().map(Result::unwrap);
    let holder = |row: csv::StringRecord| {
        (
            format!("+44{:5<10}", row[0].replace(' ', "")),
            (&row[1] == "Allocated").then(|| row[2].trim().to_owned()),
        )
    };
    let expected: Vec<_> = rows.map(holder).collect();
    assert_eq!(expected.len(), 9902);
    for flags in [
        &["--layout", "ofcom"][..],
        &["--map", "number=+44{1}*", "--map", "carrier={CP Name}", "--where", "Block Status=Allocated"],
    ] {
        let site = Site::new();
        assert_eq!(
            site.run(&[&["build", "--json", path.to_str().unwrap()], flags].concat()).json()[0]["rows"],
            6436
        );
        check_holders(&site, &expected);
    }
}

#[test]
fn arceps_ranges_load_whole() {
    let Some(path) = corpus("ranges/fr-arcep-MAJNUM.csv") else { return };
    let rows = csv::ReaderBuilder::new()
        .delimiter(b';')
        .from_path(&path)
        .unwrap()
        .into_byte_records()
        .map(Result::unwrap);
    let ends = |row: csv::ByteRecord| {
        let text = |column: usize| String::from_utf8(row[column].to_vec()).unwrap();
        [1, 2].map(|end| (format!("+33{}", text(end).strip_prefix('0').unwrap_or(&text(end))), Some(text(3))))
    };
    let expected: Vec<_> = rows.flat_map(ends).collect();
    for flags in [
        &["--layout", "arcep"][..],
        &["--country", "FR", "--map", "number={2}", "--map", "last={3}", "--map", "carrier={Mnémo}"],
    ] {
        let site = Site::new();
        assert_eq!(
            site.run(&[&["build", "--json", path.to_str().unwrap()], flags].concat()).json()[0]["rows"],
            19_096
        );
        check_holders(&site, &expected);
    }
}
