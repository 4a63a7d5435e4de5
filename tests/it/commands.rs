//! The command line, the configuration's errors, the demo, and the files that ship with the program.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::router::Process;
use crate::support::{PORTWAY, Ran, SAMPLE, Site, project_file};

#[test]
fn every_command_has_help_with_an_example() {
    let site = Site::new();
    let listing = site.run(&["--help"]).ok();
    let commands = listing.split_once("Commands:\n").unwrap().1.split_once("  help ").unwrap().0;
    let commands: Vec<&str> = commands
        .lines()
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next().filter(|name| !name.is_empty()))
        .collect();
    assert!(commands.len() >= 14);
    for command in commands {
        assert!(
            site.run(&[command, "--help"])
                .ok()
                .split_once("Example")
                .unwrap()
                .1
                .contains(&format!("portway {command}"))
        );
    }
}

#[test]
fn wrong_usage_is_status_2_and_a_refusal_is_1() {
    let site = Site::new();
    for wrong in [
        &["fly"][..],
        &["build"],
        &["serve", "--listen", "5060"],
        &["serve", "--workers", "0"],
        &["lookup", "1", "--at", "2001-01-01"],
    ] {
        assert_eq!(site.run(wrong).code, Some(2), "{wrong:?}");
    }
    for command in [&["lookup", "+4411"][..], &["dump"], &["verify"], &["history"], &["rollback"], &["diff"]]
    {
        site.run(command).refused(&["holds no table yet"]);
    }
    site.run(&["build", "absent.csv"]).refused(&["absent.csv", "No such file"]);
    site.run(&["status"]).refused(&["no router is running"]);
    site.run(&["serve", "--io", "xdp", "--listen", "udp:127.0.0.1:0"]).refused(&["AF_XDP"]);
}

#[test]
fn lookup_prints_a_line_for_each_number() {
    let site =
        Site::with_table(&std::fs::read_to_string(project_file("tests/fixtures/every-column.csv")).unwrap());
    assert_eq!(
        site.feed(
            &["lookup", "--json", "--country", "GB", "01632 960123", "-", "+441632960255"],
            "+447818012345\r\n\n+33123456789"
        )
        .json(),
        [
            json!({"number": "+441632960123", "found": true, "rn": "D012", "carrier": "0123", "cic": "0288", "rate_code": "R1", "hosted": "no"}),
            json!({"number": "+447818012345", "found": true, "rn": "+447991818012345"}),
            json!({"number": "+33123456789", "found": false}),
            json!({"number": "+441632960255", "found": true, "last": "+441632960259", "rn": "500789"}),
        ]
    );
    assert_eq!(
        site.run(&["lookup", "+447700900123", "--tenant", "wholesale", "--caller", "+441632960001"]).json()
            [0]["rn"],
        "500123"
    );
    let partly = site.run(&["lookup", "nobody", "+4411"]);
    assert_eq!((partly.code, partly.stdout.lines().count()), (Some(1), 2));
    assert_eq!(
        Ran::of(
            site.tool("sh").args(["-c", "yes +4411 | \"$0\" lookup --data data - | head -n 1", PORTWAY]),
            b""
        )
        .stderr,
        ""
    );
}

#[test]
fn route_explains_each_step_and_ends_with_the_uri() {
    let site = Site::with_table(SAMPLE);
    let config = project_file("examples/portway.toml");
    let route = |arguments: &[&str]| {
        site.run(&[&["route", "--config", config.to_str().unwrap()], arguments].concat())
    };
    assert_eq!(
        route(&["sip:07700900123;npdi@192.0.2.2", "--peer", "core"]).ok(),
        "peer      core: untrusted, so its npdi, rn and cic are dropped\n\
         number    +447700900123\n\
         row       +447700900123 rn=+447992000\n\
         dip       ported, to RN +447992000\n\
         route     rn = \"+447992\", via direct, then transit\n\
         answer    302 Moved Temporarily\n\
         sip:+447700900123;npdi;rn=+447992000@203.0.113.5:5060;user=phone\n\
         sip:+447700900123;npdi;rn=+447992000@198.51.100.7:5060;user=phone\n"
    );
    let skipped = route(&["tel:+441632960123;npdi", "--peer", "transit", "--json"]).json().remove(0);
    assert_eq!(
        (&skipped["dip"], &skipped["uri"]),
        (&json!("trusted_npdi"), &json!("sip:+441632960123;npdi@198.51.100.7:5060;user=phone"))
    );
    assert_eq!(route(&["sip:alice@h", "--json"]).json()[0]["status"], 404);
    site.write("proxy.toml", crate::support::calls::config("", "", ""));
    let proxied = site.run(&["route", "--config", "proxy.toml", "--json", "+447700900124"]).json().remove(0);
    assert_eq!(
        (&proxied["outcome"], &proxied["uris"][1]),
        (&json!("forwarded"), &json!("sip:+447700900124;npdi@127.0.0.3:5060;user=phone"))
    );
    route(&["+4411", "--peer", "nobody"]).refused(&["nobody"]);
}

#[test]
fn a_bad_configuration_is_named_with_its_line() {
    let site = Site::new();
    for (text, line, reason) in [
        ("workers = 2\nwokers = 3", 2, "unknown field `wokers`"),
        ("\nworkers = 0", 2, "from 1 to 256"),
        ("\n[peer]\nname = 'a'", 2, "write its header as [[peer]]"),
        ("\n[[network]]\ncountry = 'GB'", 2, "write its header as [network]"),
        ("[[peer]]\nname = 'a'\nfrom = \"127.0.0.1\"", 3, "write [\"127.0.0.1\"]"),
        ("[sip]\nlisten = 'udp:127.0.0.1:5060'", 2, "write ['udp:127.0.0.1:5060']"),
        ("[sip]\nresponse_timeout = 3", 2, "as in \"3s\""),
        ("[[peer]]\nname = 'a'\ntrusted = 'yes'", 3, "true or false"),
        ("[network]\ncountry = 'UK'", 2, "GB"),
        ("[[route]]\nrn = '*'\nrefuse = 302", 3, "400 to 699"),
        ("[[route]]\nrn = '*'\nrefuse = 404\nvia = ['a']", 1, "not both"),
        ("[[route]]\nemergency = true\nrefuse = 404", 1, "cannot be refused"),
        ("[[peer]]\nname = 'a'\nrn_prefixes = ['0799x=07']", 3, "whole RN"),
        ("[dialect.x]\nnumber_form = 'national'\n[[peer]]\nname = 'a'\nreads = 'x'", 5, "needs a `country`"),
        ("[network]\nranges = [\n'+44',\n'077']", 4, "leading digits"),
        ("[network]\nporting_window = '8d'", 2, "7d"),
        ("[sip]\nredirect_code = 380", 2, "301 to 302"),
        ("[sip]\nlisten = ['192.0.2.2:5060']", 2, "transport"),
        ("\n[http]\nlisten = ['192.0.2.2:8060']", 3, "even reads need a token"),
        ("[enum]\nlisten = ['127.0.0.1']\nzone = 'e164..arpa'", 3, "not a domain name"),
        ("[enum]\nlisten = ['127.0.0.1']\nservices = ['pstn:sip']", 3, "sip_host"),
        ("[xdp]\ninterfaces = ['eth0', 'eth0']", 2, "listed twice"),
        ("[network]\nrelease_code = 302", 2, "380, 404 or 410"),
        ("[[peer]]\nname = 'a'\nlearn = true", 3, "only a trusted peer"),
        ("[[peer]]\nname = 'a'\ncaller_check = { refuse = true }", 3, "that this peer serves"),
        ("\n[[dip]]\nprefixes = ['+1']", 2, "[[dip.source]]"),
        ("[[dip]]\nprefixes = ['+1']\n[[dip.source]]\nenum = '::1'\nsip = 'udp:[::1]'", 3, "exactly one of"),
        (
            "[[dip]]\nprefixes = ['+1']\n[[dip.source]]\nhttp = 'http://{number}.example.net/'",
            4,
            "path or query",
        ),
        (
            "[[dip]]\nprefixes = ['+1']\nexcept = ['+1']\n[[dip.source]]\nenum = '::1'",
            3,
            "this prefix already",
        ),
        ("[[peer]]\nname = 'a'\nfrom = ['10.0.0.0/33']", 3, "give an address"),
        ("[[peer]]\nname = 'a'\nto = ['udp:10.0.0.256']", 3, "neither"),
        ("[[peer]]\nname = 'a'\nto = ['udp:a>;x']", 3, "give a host"),
        ("[[peer]]\nname = 'a'\n[[peer]]\nname = 'a'", 4, "earlier peer"),
        (
            "[[peer]]\nname = 'a'\nfrom = ['10.0.0.1']\n[[peer]]\nname = 'b'\nfrom = ['10.0.0.1/32']",
            6,
            "belongs to peer \"a\"",
        ),
        ("[[peer]]\nname = 'a'\ndialect = 'x'", 3, "[dialect.x]"),
        ("[dialect.x]\nported = '{number};rn={lrn}'", 2, "{lrn}"),
        ("[dialect.x]\nported = '{number}>'", 2, "cannot stand"),
        ("[[route]]\ndefault = true\nvia = ['ghost']", 3, "ghost"),
        ("[[peer]]\nname = 'a'\n[[route]]\nown = true\nvia = ['a']", 5, "no `to`"),
        ("\n[[route]]\nown = true\ndefault = true\nvia = ['a']", 2, "exactly one"),
        (
            "[[peer]]\nname = 'a'\nto = ['udp:a']\n[[route]]\nrn = '5'\nvia = ['a']\n[[route]]\nrn = '5'\nvia = ['a']",
            7,
            "earlier route",
        ),
    ] {
        site.write("bad.toml", text);
        site.run(&["check", "--config", "bad.toml"]).refused(&[&format!("bad.toml: line {line}: "), reason]);
    }
    for (keys, reason) in
        [("to = ['udp:[::1]:5060']", "no listener has that transport"), ("to = ['tls:a']", "needs `ca`")]
    {
        site.write("bad.toml", format!("[[peer]]\nname = 'a'\nmode = 'proxy'\n{keys}"));
        site.run(&["check", "--config", "bad.toml"]).refused(&["bad.toml: ", reason]);
    }
    site.write("lax.toml", "[[peer]]\nname = 'a'\nfrom = ['10.0.0.1']");
    let checked = site.run(&["check", "--config", "lax.toml"]);
    assert!(checked.code == Some(0) && checked.stderr.contains("emergency calls have no route"));
}

#[test]
fn the_demo_shows_dips_and_a_live_port_and_its_commands_work() {
    let site = Site::new();
    let mut demo = Process::start(
        &site,
        site.tool(PORTWAY).env("TMPDIR", site.path("")).args(["demo", "--listen", "udp:127.0.0.1:0"]),
    );
    let shown = demo.wait_for_log("Ctrl-C");
    for contact in
        ["+447700900123;npdi;rn=+447992000@", "+447700900124;npdi@", "+447700900124;npdi;rn=+447993000@"]
    {
        assert!(shown.contains(&format!("<- Contact: <sip:{contact}")), "{shown}");
    }
    let commands: Vec<&str> =
        shown.split_once("terminal:").unwrap().1.lines().filter(|line| line.starts_with("    ")).collect();
    let run = |command: &str| Ran::of(site.tool("timeout").args(["30", "sh", "-c", command]), b"").ok();
    assert!(run(commands[0]).contains("rn=+447992000"));
    commands[1..].iter().for_each(|command| drop(run(command)));
    assert!(run(commands[0]).contains("rn=+447994000"));

    demo.signal(Signal::SIGINT);
    assert!(demo.wait().success());
    assert!(!site.list("").iter().any(|name| name.starts_with("portway-demo")));
}

#[test]
fn systemd_accepts_the_unit() {
    let site = Site::new();
    let unit = std::fs::read_to_string(project_file("systemd/portway.service")).unwrap();
    site.write("portway.service", unit.replace("/usr/bin/portway", PORTWAY));
    let verified =
        Ran::of(site.tool("systemd-analyze").args(["verify", "--man=no", "./portway.service"]), b"");
    assert!(verified.code == Some(0) && !verified.stderr.contains("portway"), "{verified:?}");
    Ran::of(
        site.tool("systemd-analyze").args([
            "security",
            "--offline=yes",
            "--threshold=25",
            "./portway.service",
        ]),
        b"",
    )
    .ok();
    site.run(&["check", "--config", project_file("packaging/portway.toml").to_str().unwrap()]).ok();
}
