//! `[[rule]]`: its conditions and actions, in order, and what an operator sees of them.

use serde_json::json;

use crate::support::calls::{self, expect};
use crate::support::engine::{CALLER, NOW, Node, ported_to};
use crate::support::routes::{TRUSTED, senders};
use crate::support::sip::{Answer, request};
use crate::support::web::serve;
use crate::support::{SAMPLE, Site, wait_for};

const DNO: &str = "number,last\n+441632960001,\n+44808157*,\n+442079460100,+442079460199\n";

fn node(rules: &str) -> Node {
    let network = "network = { country = 'GB', ranges = ['+4411349'], rn = ['500456'] }";
    let mut node = Node::new(
        &format!("{network}\nsip.redirect_expires = '1h'\nrule = [{rules}]\n{}", senders("")),
        SAMPLE,
    );
    node.apply_to("dno", DNO);
    node
}

pub fn invite_from(caller: &str, user: &str, rows: &str) -> String {
    request("INVITE", &format!("sip:{user}@h"), &format!("{CALLER};branch=z9hG4bK{}", fastrand::u32(..)))
        .replace(
            "sip:+441632960001@caller.invalid",
            &if caller.contains(':') { caller.to_owned() } else { format!("sip:{caller}@x") },
        )
        .replace("Call-ID", &format!("{rows}Call-ID"))
}

fn answer(node: &mut Node, caller: &str) -> Answer {
    node.ask(invite_from(caller, "+447700900123", ""))
}

fn refused<'a>(node: &mut Node, callers: &[&'a str]) -> Vec<&'a str> {
    callers.iter().copied().filter(|caller| answer(node, caller).code() == 403).collect()
}

#[test]
fn a_listed_caller_is_found_however_it_is_spelled() {
    let node = &mut node("{ name = 'dno', caller_in = 'dno', action = 'refuse' }");
    let listed = [
        "+441632960001",
        "01632960001",
        "441632960001",
        "00441632960001",
        "%2B44-1632-960001",
        "tel:+44.1632.960001;cpc=ordinary",
        "tel:1632960001;phone-context=+44",
        "+448081570123",
        "02079460150",
    ];
    assert_eq!(refused(node, &listed), listed);
    assert_eq!(refused(node, &["+441632960002", "02079460200", "anonymous", "+4416329600011"]), [""; 0]);

    // Only a trusted peer's word on the caller counts.
    let asserted = invite_from(
        "+441632960002",
        "+447700900123",
        "P-Asserted-Identity: <sip:a@x>, <tel:+441632960001>\r\n",
    );
    assert_eq!([CALLER, TRUSTED].map(|source| node.handle(source, &asserted)[0].0.code()), [302, 403]);
    let in_two_rows = asserted.replace(">, <", ">\r\nP-Asserted-Identity: <");
    assert_eq!(node.handle(TRUSTED, in_two_rows)[0].0.code(), 403);
    let hidden =
        invite_from("+441632960001", "+447700900123", "P-Asserted-Identity: <tel:+441632960002>\r\n");
    assert_eq!([CALLER, TRUSTED].map(|source| node.handle(source, &hidden)[0].0.code()), [403, 302]);
}

#[test]
fn each_kind_of_caller_is_told_from_the_others() {
    let kinds = [
        ("+447700900999", "national"),
        ("07700900123", "national ported"),
        ("+441134960000", "national ours"),
        ("+441632960123", "national ours ported"),
        ("999", "national"),
        ("+33199000001", "international"),
        ("0012025550100", "international"),
        ("+80012345678", "international"),
        ("+4477009", "invalid national"),
        ("+4407700900123", "invalid national"),
        ("123", "invalid national"),
        ("+12021550100", "invalid international"),
        ("+19115550100", "invalid international"),
        ("+9991234567890", "invalid international"),
        ("+0123456789", "invalid international"),
        ("+4477009001234567890", "invalid"),
        ("+44770090012a", "invalid"),
        ("02079460001x", "invalid"),
        ("*02079460001", "invalid"),
        ("+5215555550100", "international"),
        ("anonymous", "anonymous"),
        ("sip:host.invalid", "anonymous"),
        ("abba", "anonymous"),
    ];
    let callers = kinds.map(|(caller, _)| caller);
    for kind in ["invalid", "anonymous", "national", "international", "ours", "ported"] {
        let node = &mut node(&format!("{{ name = 'r', caller_is = '{kind}', action = 'refuse' }}"));
        let expected = kinds.iter().filter(|(_, own)| own.split(' ').any(|own| own == kind));
        assert_eq!(
            refused(node, &callers),
            expected.map(|(caller, _)| *caller).collect::<Vec<_>>(),
            "{kind}"
        );
    }
}

#[test]
fn random_rules_act_as_a_plain_model_does() {
    let mut random = fastrand::Rng::with_seed(19);
    let numbers = ["+441632960001", "+441632960002", "+33199000001"];
    for _ in 0..60 {
        let mut maybe = || random.choice([None, None, Some(true), Some(false)]).unwrap();
        let rules: Vec<_> = (0..4).map(|_| [maybe(), maybe(), maybe(), maybe()]).collect();
        let actions: Vec<_> =
            (0..4).map(|_| random.choice(["allow", "refuse", "withhold", "report"]).unwrap()).collect();
        let keys = [
            ["peers = ['trusted']", "peers = ['caller']"],
            ["caller_not_in = 'dno'", "caller_in = 'dno'"],
            ["number_not_in = 'dno'", "number_in = 'dno'"],
            ["caller_is = 'international'", "caller_is = 'national'"],
        ];
        let tables = rules.iter().zip(&actions).enumerate().map(|(at, (wanted, action))| {
            let conditions: String = wanted
                .iter()
                .zip(keys)
                .filter_map(|(wanted, key)| Some(format!(", {}", key[usize::from((*wanted)?)])))
                .collect();
            let status = if *action == "refuse" { format!(", status = 60{at}") } else { String::new() };
            format!("{{ name = 'r{at}', action = '{action}'{status}{conditions} }}")
        });
        let tables = tables.collect::<Vec<_>>().join(",");
        let (node, mut counts) = (&mut node(&tables), [0; 4]);
        for (source, caller, called) in [CALLER, TRUSTED]
            .into_iter()
            .flat_map(|s| numbers.into_iter().flat_map(move |c| [(s, c, numbers[0]), (s, c, numbers[1])]))
        {
            let facts = [source == CALLER, caller == numbers[0], called == numbers[0], caller != numbers[2]];
            let (mut code, mut is_withheld) = (302, false);
            for at in (0..4).filter(|&at| {
                rules[at].iter().zip(facts).all(|(wanted, fact)| wanted.is_none_or(|wanted| wanted == fact))
            }) {
                counts[at] += 1;
                is_withheld |= actions[at] == "withhold";
                code = if actions[at] == "refuse" { 600 + at as u16 } else { code };
                if matches!(actions[at], "allow" | "refuse") {
                    break;
                }
            }
            let answer = node.handle(source, invite_from(caller, called, "")).remove(0).0;
            assert_eq!(
                (answer.code(), answer.0.contains("?Privacy=id>")),
                (code, is_withheld && code == 302),
                "{tables}"
            );
            assert_eq!(node.handle(source, invite_from(caller, "999", "")).remove(0).0.code(), 404);
        }
        let counted: Vec<u64> =
            node.routing.policy.rules.iter().map(|rule| node.counters.get_for_rule(rule)).collect();
        assert_eq!(counted, counts, "{tables}");
    }
}

#[test]
fn no_call_is_refused_because_a_list_is_missing() {
    let callers = ["+441632960001", "+441632960002"];
    for (rules, without, with) in [
        ("{ name = 'a', caller_in = 'new', action = 'refuse' }", &[][..], &callers[1..]),
        ("{ name = 'a', caller_not_in = 'new', action = 'refuse' }", &[], &callers[..1]),
        ("{ name = 'a', number_not_in = ['dno', 'new'], action = 'refuse' }", &[], &callers[..]),
        (
            "{ name = 'a', caller_in = 'new', action = 'allow' }, { name = 'b', action = 'refuse' }",
            &[],
            &callers[..1],
        ),
        (
            "{ name = 'a', caller_in = 'new', action = 'allow' }, { name = 'b', caller_in = 'dno', action = 'refuse' }",
            &callers[..1],
            &callers[..1],
        ),
        (
            "{ name = 'a', caller_in = 'new', action = 'allow' }, { name = 'b', caller_is = 'national', action = 'refuse' }",
            &[],
            &callers[..1],
        ),
        (
            "{ name = 'a', caller_in = 'new', number_in = 'dno', action = 'allow' }, { name = 'b', action = 'refuse' }",
            &callers[..],
            &callers[..],
        ),
    ] {
        let node = &mut node(rules);
        assert_eq!(refused(node, &callers), without, "{rules}");
        node.apply_to("new", "number\n+441632960002\n");
        assert_eq!(refused(node, &callers), with, "{rules}");
    }
}

#[test]
fn a_redirect_is_cached_only_as_far_as_the_rules_hold_and_a_report_changes_nothing() {
    let invite = invite_from("+441632960001", "+447700900123", "");
    assert_eq!(
        node("{ name = 'r', caller_in = 'dno', action = 'report', status = 603 }").ask(&invite),
        node("").ask(&invite)
    );
    let by_caller = &mut node("{ name = 'r', caller_in = 'dno', action = 'refuse' }");
    assert!(answer(by_caller, "+441632960002").headers("Expires").is_empty());

    let node = &mut node("{ name = 'r', number_in = 'dno', action = 'refuse' }");
    node.apply_to(
        "dno",
        "number,valid_from,tenant\n+447700900123,2030-01-01T00:01:00Z,\n+447700900124,,other\n",
    );
    assert_eq!(node.ask(&invite).header("Expires"), "59");
    node.now = NOW + 60;
    assert_eq!([node.ask(&invite).code(), node.ask(invite.replace("123", "124")).code()], [403, 302]);
}

#[test]
fn a_refusal_has_its_reason_whether_redirected_or_proxied_and_costs_no_remote_dip() {
    let analytics = r#"SIP;cause=603;text="v=analytics1;tel=+12025550100";location=LN"#;
    for (keys, status, reason) in [
        (
            r#"reason = 'On "our" list; sorry'"#.to_owned(),
            "403 Forbidden",
            r#"SIP;cause=403;text="On \"our\" list; sorry""#,
        ),
        ("status = 603\nreason = 'Q.850;cause=21'".to_owned(), "603 Decline", "Q.850;cause=21"),
        (format!("status = 603\nreason = '{analytics}'"), "603 Network Blocked", analytics),
    ] {
        for mode in ["redirect", "proxy"] {
            let rule = format!("[[rule]]\nname = 'r'\ncaller_in = 'dno'\naction = 'refuse'\n{keys}\n");
            let dip = "[[dip]]\nprefixes = ['+44']\nsource = [{ enum = '127.0.0.9' }]";
            let node =
                &mut Node::new(&(calls::config("", &format!("mode = '{mode}'"), "") + &rule + dip), SAMPLE);
            node.apply_to("dno", DNO);
            for user in ["+447700900123", "alice"] {
                let answer = node.ask(invite_from("+441632960001", user, ""));
                assert_eq!(
                    (&answer.first_line()[8..], answer.header("Reason"), node.tasks.len()),
                    (status, reason, 0)
                );
            }
        }
    }
}

#[test]
fn a_proxied_call_counts_once_through_a_remote_dip_and_a_release() {
    let rule = "[[rule]]\nname = 'r'\naction = 'report'\n[[dip]]\nprefixes = ['+44']\nsource = [{ enum = '127.0.0.9' }]";
    let node = &mut Node::new(&(calls::config("", "", "") + rule), SAMPLE);
    expect(node.handle(CALLER, calls::from_caller("INVITE")), "100 caller");
    expect(node.reply(ported_to(Some("1"))), "INVITE a");
    expect(node.handle(CALLER, calls::from_caller("INVITE")), "100 caller");
    assert_eq!(node.counters.get_for_rule(&node.routing.policy.rules[0]), 1);

    let node = &mut Node::new(&(calls::config("", "query = 'on_release'", "") + rule), SAMPLE);
    let invite = calls::call(node);
    node.handle(calls::A, invite.respond(404, ""));
    expect(node.reply(ported_to(Some("1"))), "INVITE a");
    assert_eq!(node.counters.get_for_rule(&node.routing.policy.rules[0]), 1);
}

#[test]
fn each_rule_shows_in_the_counters_the_records_and_route_and_a_missing_list_in_an_alarm() {
    let site = Site::with_table(SAMPLE);
    let rules = "[[rule]]\nname = 'try \"it\"'\naction = 'report'\n[[rule]]\nname = 'dno'\ncaller_in = 'dno'\naction = 'refuse'\nstatus = 603";
    let (router, api) = serve(&site, &format!("call_records = 'calls.jsonl'\n{rules}"));
    assert!(
        router.status()["alarms"]["list_missing"].as_str().unwrap().contains("list \"dno\" is not loaded")
    );
    let check = || site.run(&["check", "--config", "portway.toml"]).stderr;
    assert!(check().contains("warning: list \"dno\" is not loaded"));
    assert_eq!(router.phone().dip("+447700900123").code(), 302);

    site.feed(&["build", "--list", "dno", "-"], DNO).ok();
    assert_eq!((router.status()["alarms"].clone(), check().contains("dno")), (json!({}), false));
    site.run(&["reload", "--config", "portway.toml"]).ok();
    assert_eq!(router.phone().dip("+447700900123").code(), 603);
    let status = api.get("/v1/status").ok();
    assert_eq!(
        status["rules"],
        json!([{"name": "try \"it\"", "action": "report", "matches": 2}, {"name": "dno", "action": "refuse", "matches": 1}])
    );
    assert_eq!(status["lists"], json!([{"name": "dno", "loaded": true, "rows": 3, "generation": 2}]));
    assert_eq!(status["refusals"], json!({"refused_by_rule": 1}));
    let metrics = api.get("/metrics").text;
    for line in [
        r#"portway_rule_matches_total{rule="dno",action="refuse"} 1"#,
        r#"{rule="try \"it\"",action="report"} 2"#,
        r#"portway_list_rows{list="dno"} 3"#,
    ] {
        assert!(metrics.contains(line), "{line} in {metrics}");
    }
    let record = wait_for("two records", || crate::records::records(&site, "calls.jsonl").get(1).cloned());
    assert_eq!(
        json!([record["rules"], record["outcome"], record["status"]]),
        json!([["try \"it\"", "dno"], "refused_by_rule", 603])
    );

    assert_eq!(
        api.get("/v1/route?uri=%2B447700900123&caller=%2B441632960001").ok()["rules"],
        record["rules"]
    );
    let steps =
        site.run(&["route", "--config", "portway.toml", "--caller", "+441632960002", "+447700900123"]).ok();
    assert!(steps.contains("rule      dno: no match, since caller_in = \"dno\" does not hold"), "{steps}");
    site.run(&["rollback"]).ok();
    router.wait_for_alarm("list_missing");
}

#[test]
fn a_rule_that_cannot_be_meant_is_refused_or_warned_of_with_its_line() {
    let site = Site::with_table(SAMPLE);
    let check = |keys: &str| {
        site.write("portway.toml", format!("[[rule]]\nname = 'a'\n{keys}"));
        site.run(&["check", "--config", "portway.toml"])
    };
    for (keys, needles) in [
        ("action = 'refuse'\npeers = ['x']", ["line 4", "no [[peer]] is named \"x\""]),
        ("action = 'refuse'\npeers = []", ["line 4", "names no peer"]),
        ("action = 'refuse'\ncaller_in = '../x'", ["line 4", "a list's name"]),
        ("action = 'refuse'\ncaller_in = 7", ["line 4", "a list's name in quotes"]),
        ("action = 'refuse'\ncaller_is = 'national'", ["line 4", "needs a `country`"]),
        ("action = 'refuse'\nstatus = 302", ["line 4", "400 to 699"]),
        ("action = 'refuse'\nreason = \"a\\r\\nX: 1\"", ["line 4", "control characters"]),
        ("action = 'allow'\nstatus = 403", ["line 2", "for a rule that refuses"]),
        ("action = 'block'", ["line 3", "withhold"]),
        ("action = 'allow'\n[[rule]]\nname = 'a'\naction = 'allow'", ["line 5", "an earlier rule"]),
    ] {
        check(keys).refused(&needles);
    }
    assert!(
        check("action = 'allow'\n[[rule]]\nname = 'b'\naction = 'refuse'")
            .stderr
            .contains("rule \"b\" can never act")
    );
}
