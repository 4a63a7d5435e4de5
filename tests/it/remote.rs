//! The real binary's remote dips: against Knot DNS and Kamailio, and against services that are slow, down or lying.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::mpsc;

use crate::enum_answers::name_of;
use crate::on_each_datapath;
use crate::proxy_wire::{place_calls, proxy};
use crate::support::peers::{kamailio, knot};
use crate::support::router::{Process, Router};
use crate::support::sip::Phone;
use crate::support::web::{WebServer, http};
use crate::support::{SAMPLE, Site, own_address, wait_for};

on_each_datapath!(sipp_calls_are_proxied_after_a_remote_dip);

/// Numbers under +1 are asked of these sources, and the rest looked up in the table.
fn dip_table(keys: &str, sources: &[String]) -> String {
    let sources: String = sources.iter().map(|source| format!("[[dip.source]]\n{source}\n")).collect();
    format!("[[dip]]\nprefixes = ['+1']\n{keys}\n{sources}")
}

fn start<'a>(site: &'a Site, keys: &str, sources: &[String]) -> Router<'a> {
    site.write("portway.toml", dip_table(keys, sources));
    Router::start(
        site,
        &[
            "--config",
            "portway.toml",
            "--workers",
            "2",
            "--listen",
            "udp:127.0.0.1:0",
            "--listen",
            "tcp:127.0.0.1:0",
        ],
    )
}

/// What follows the number in the Contact's user part, or else the status code.
fn marks(phone: &Phone, number: &str) -> String {
    let gist = phone.dip(number).gist();
    gist.strip_prefix(&format!("<sip:{number}"))
        .map_or(gist.clone(), |rest| rest.split('@').next().unwrap().to_owned())
}

impl WebServer {
    pub fn source(&self) -> String {
        format!("http = 'http://{}/v1/numbers/{{number}}'", self.address)
    }
}

#[test]
fn knot_serves_our_enum_client() {
    let (site, server) = (Site::with_table(SAMPLE), own_address());
    let pstn = |regexp: &str| format!("NAPTR 10 100 u E2U+pstn:tel \"{regexp}\" .");
    let padding = (0..30).map(|at| {
        format!("NAPTR 20 {at} u E2U+email:mailto \"!^.*$!mailto:{}@example.net!\" .", "x".repeat(60))
    });
    let cases = [
        (vec![pstn("!^.*$!tel:+1-215-555-0100;npdi;rn=+1-215-555-0199!")], ";npdi;rn=+12155550199"),
        (vec![pstn(r"!(^.*)$!tel:\\1;npdi!")], ";npdi"),
        (vec![r#"NAPTR 10 1 U e2u+PSTN:sip "!^\\+(.*)$!sip:+\\1;rn=D12;rn-context=example.net;npdi;x=y@gw!" ."#.to_owned()], ";npdi;rn=D12;rn-context=example.net"),
        // Too long for a datagram.
        (padding.chain([pstn(r"!^(.*)$!tel:\\1;npdi;rn=+1999!")]).collect(), ";npdi;rn=+1999"),
        (vec!["CNAME shared".to_owned()], ";npdi;rn=+1888"),
        (vec![], ";npdi"),
        (vec![pstn("!^.*$!tel:+12155559999;npdi;rn=+1999!")], ""),
        (vec![pstn(r"!(^.*)$!tel:\\1;npdi;rn=+1%0d%0aX:y!")], ""),
        (vec![pstn("!(^.*$!tel:1!")], ""),
    ];
    let number = |at: usize| format!("+1215555010{at}");
    let mut zone = format!(
        "$TTL 600\n@ SOA ns root 1 1 1 1 600\n@ NS ns\nns A 127.0.0.1\nshared {}\n",
        pstn(r"!^(.*)$!tel:\\1;npdi;rn=+1888!")
    );
    zone.extend(cases.iter().enumerate().flat_map(|(at, case)| {
        case.0.iter().map(move |record| format!("{} {record}\n", name_of(&number(at))))
    }));
    site.write("zone", zone);
    let _knot = knot(&site, server, "e164.arpa");

    // The first is closed, and Knot refuses the second's zone.
    let sources = [
        format!("enum = '{}'", own_address()),
        format!("enum = '{server}'\nzone = 'other.test'"),
        format!("enum = '{server}'"),
    ];
    let router = start(&site, "timeout = '10s'", &sources);
    let phone = router.phone();
    for (at, (_, expected)) in cases.iter().enumerate() {
        assert_eq!(marks(&phone, &number(at)), *expected, "{at}");
    }
    let queries = || router.status()["remote"]["queries"].clone();
    let before = queries();
    assert_eq!([marks(&phone, &number(0)), marks(&phone, &number(5))], [cases[0].1, cases[5].1]);
    assert_eq!(
        (queries(), &router.status()["remote"]["invalid"], &router.status()["dips"]["failed"]),
        (before, &3.into(), &3.into())
    );
    assert!(router.process.log().contains("is out of service: it answers \"Query Refused\""));

    let explained = site.run(&["route", "--config", "portway.toml", &number(0)]).ok();
    assert!(
        explained.contains(&format!("ask       enum:{server} answers\ndip       ported, to RN +12155550199")),
        "{explained}"
    );
}

#[test]
fn kamailio_serves_our_sip_dips() {
    let (site, server) = (Site::with_table(SAMPLE), own_address());
    let redirect = |last: u8, contact: &str| {
        format!(
            "if ($rU == \"206313123{last}\") {{ append_to_reply(\"Contact: <sip:{contact}>\\r\\n\"); t_reply(\"302\", \"Moved\"); exit; }}"
        )
    };
    let script = [
        "t_newtran(); t_reply(\"100\", \"Trying\");".to_owned(),
        redirect(1, "$rU;rn=2065549080;npdi@$rd"),
        redirect(2, "+1$rU@$rd;npdi;rn=$rU"),
        redirect(3, "2025550143;rn=2065549080;npdi@$rd"),
        "if ($rU == \"2063131234\") { t_reply(\"403\", \"Unpaid\"); exit; } t_reply(\"404\", \"Not Found\"); exit;".to_owned(),
    ];
    let _kamailio = kamailio(&site, server, &["textops"], &script.concat(), "");
    let router = start(
        &site,
        "timeout = '10s'\non_failure = 'refuse'",
        &[format!("sip = 'udp:{server}'\ncountry = 'US'\nnumber_form = 'national'")],
    );
    let phone = router.phone();
    assert_eq!(
        [1, 2, 3, 4, 5].map(|last| marks(&phone, &format!("+1206313123{last}"))),
        [";npdi;rn=+12065549080", ";npdi", "503", "503", ";npdi"]
    );

    // A redirect with no Expires is not kept unless `cache` says so.
    assert_eq!(
        (marks(&phone, "+12063131231"), &router.status()["remote"]["queries"]),
        (";npdi;rn=+12065549080".to_owned(), &6.into())
    );

    // The answer to a call over TCP comes back on its connection.
    let mut stream = TcpStream::connect(router.addresses[1]).unwrap();
    stream.write_all(phone.request("INVITE", "+12063131236").replace("/UDP", "/TCP").as_bytes()).unwrap();
    let mut status_line = [0; 11];
    stream.read_exact(&mut status_line).unwrap();
    assert_eq!(&status_line, b"SIP/2.0 302");
}

#[test]
fn an_http_answer_is_checked_before_it_enters_a_uri() {
    let large = format!(r#"{{"rn": "+1999", "x": "{}"}}"#, "x".repeat(70_000));
    let cases = [
        (
            http(
                "200 OK",
                r#"{"number": "+12025550100", "found": true, "rn": "+1-202-544-0000", "carrier": "A&B <x>"}"#,
            ),
            ";npdi;rn=+12025440000;spid=A%26B%20%3Cx%3E",
        ),
        (http("200 OK", r#"{"rn": null}"#), ";npdi"),
        (http("200 OK", r#"{"found": false}"#), ";npdi"),
        (http("404 Not Found", r#"{"error": "unknown number"}"#), ";npdi"),
        (http("404 Not Found", "<h1>No such page</h1>"), "503"),
        (http("200 OK", r#"{"error": "quota spent"}"#), "503"),
        (http("200 OK", r#"{"number": "+12025559999", "rn": "+1999"}"#), "503"),
        (http("200 OK", r#"{"rn": "+1999@evil.invalid>\r\nX: y"}"#), "503"),
        (http("200 OK", r#"{"rn": "+1999", "carrier": "a\r\nb"}"#), "503"),
        (http("200 OK", r#"{"rn": ["+1999"]}"#), "503"),
        (http("200 OK", &large), "503"),
        (http("200 OK", &"[".repeat(60_000)), "503"),
        (http("302 Found\r\nLocation: /elsewhere", "{}"), "503"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{\"rn\": \"+1999\"}".to_owned(), "503"),
        ("nonsense".to_owned(), "503"),
    ];
    let answers = cases.clone();
    let server = WebServer::start(move |head| {
        answers[head.split_once("%2B120255501").unwrap().1[..2].parse::<usize>().unwrap()].0.clone()
    });
    let site = Site::with_table(SAMPLE);
    let dialect = "[dialect.d]\nported = '{number};npdi;rn={rn};spid={carrier}'\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\ndialect = 'd'";
    let router =
        start(&site, "timeout = '10s'\non_failure = 'refuse'", &[format!("{}\n{dialect}", server.source())]);
    let phone = router.phone();
    for (at, (_, expected)) in cases.iter().enumerate() {
        assert_eq!(marks(&phone, &format!("+120255501{at:02}")), *expected, "{at}");
    }
}

#[test]
fn https_is_verified_and_carries_a_token_from_its_file() {
    let (site, secure) = (Site::with_table(SAMPLE), own_address());
    let server =
        WebServer::start(|_| http("200 OK\r\nCache-Control: no-store", r#"{"data": {"lrn": 2065549080}}"#));
    site.make_certificates(&["far"]);
    let stranger = Site::new();
    stranger.make_certificates(&[]);
    let listen =
        format!("OPENSSL-LISTEN:{},bind=127.0.0.1,fork,verify=0,cert=far.pem,key=far.key", secure.port());
    let mut socat = Process::start(
        &site,
        site.tool("socat").args(["-d", "-d", &listen, &format!("TCP:{}", server.address)]),
    );
    socat.wait_for_log("listening on");
    let source = |ca: &std::path::Path| {
        format!(
            "http = 'https://{secure}/lrn?key=secret&tn={{number}}'\nca = {ca:?}\ntoken_file = 'token'\nfields = {{ rn = '/data/lrn' }}\ncountry = 'US'\nnumber_form = 'cc'"
        )
    };
    site.write("portway.toml", dip_table("", &[source(&site.path("ca.pem"))]));
    site.run(&["check", "--config", "portway.toml"]).refused(&["token: cannot read a token"]);
    site.write("token", "first\n");
    let router =
        start(&site, "timeout = '10s'", &[source(&stranger.path("ca.pem")), source(&site.path("ca.pem"))]);
    for token in ["first", "second"] {
        site.write("token", token);
        site.run(&["reload"]).ok();
        assert_eq!(marks(&router.phone(), "+12063131234"), ";npdi;rn=+12065549080");
        let head = server.requests.recv().unwrap();
        assert!(
            head.starts_with("GET /lrn?key=secret&tn=12063131234 ")
                && head.contains(&format!("authorization: Bearer {token}\n")),
            "{head}"
        );
    }
    let status = router.status();
    assert!(status["remote"]["failed"] == 2 && !status.to_string().contains("secret"), "{status}");
}

#[test]
fn calls_to_one_number_share_a_query_and_a_slow_source_holds_up_no_other_call() {
    let (release, released) = mpsc::channel::<()>();
    let released = std::sync::Arc::new(std::sync::Mutex::new(released));
    let server = WebServer::start(move |head| {
        let _ = head.contains("0100").then(|| released.lock().unwrap().recv());
        http("200 OK", r#"{"rn": "+1999"}"#)
    });
    let site = Site::with_table(SAMPLE);
    let router = start(&site, "timeout = '10s'", &[server.source()]);
    let (waiting, other) = (router.phone(), router.phone());
    (0..20).for_each(|call| {
        waiting.send(waiting.request("INVITE", "+12025550100").replace("call-1", &call.to_string()))
    });
    router.wait_for_count("remote", "joined", 19);
    assert_eq!(
        [marks(&other, "+447700900123"), marks(&other, "+12025550101")],
        [";npdi;rn=+447992000", ";npdi;rn=+1999"]
    );
    release.send(()).unwrap();
    assert!((0..20).all(|_| waiting.receive().0.rn() == Some("+1999")));
    // The cache outlives a reload.
    site.run(&["reload"]).ok();
    assert_eq!(marks(&other, "+12025550100"), ";npdi;rn=+1999");
    assert_eq!(
        (server.requests.try_iter().count(), &router.status()["outcomes"]["redirected"]),
        (2, &23.into())
    );
}

#[test]
fn a_silent_source_is_passed_over_and_rested() {
    let (site, silent, server) = (
        Site::with_table(SAMPLE),
        Phone::new(own_address()),
        WebServer::start(|_| http("200 OK", r#"{"rn": "+1999"}"#)),
    );
    let router =
        start(&site, "timeout = '2s'", &[format!("sip = 'udp:{}'", silent.address()), server.source()]);
    let phone = router.phone();
    (0..3).for_each(|call| phone.send(phone.request("INVITE", &format!("+1202555010{call}"))));
    assert!((0..3).all(|_| phone.receive().0.rn() == Some("+1999")));
    assert_eq!(marks(&phone, "+12025550104"), ";npdi;rn=+1999");
    let status = router.status();
    assert_eq!(
        (&status["remote"]["timed_out"], &status["dip_sources"][1]["in_service"]),
        (&3.into(), &false.into()),
        "{status}"
    );
}

#[test]
fn waiting_calls_and_the_cache_have_limits() {
    let (site, silent, server) = (Site::with_table(SAMPLE), Phone::new(own_address()), own_address());
    site.write("zone", "$TTL 600\n@ SOA ns root 1 1 1 1 600\n@ NS ns\nns A 127.0.0.1\n");
    let _knot = knot(&site, server, "e164.arpa");
    let healthy =
        format!("[[dip]]\nprefixes = ['+33']\ntimeout = '10s'\n[[dip.source]]\nenum = '{server}'\n");
    site.write(
        "portway.toml",
        format!(
            "dip_cache_size = 1000\n{healthy}{}",
            dip_table("timeout = '10s'", &[format!("enum = '{}'", silent.address())])
        ),
    );
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let (flood, phone) = (router.phone(), router.phone());
    for call in 0..1100 {
        flood.send(flood.request("INVITE", &format!("+1202555{call:04}")));
        // So that no socket overflows.
        let _ = (call % 50 == 0).then(|| phone.dip("+447700900123"));
    }
    assert!((1024..1100).all(|_| !flood.receive().0.gist().contains("npdi")));
    assert_eq!(router.status()["remote"]["busy"], 1100 - 1024);
    assert!((0..2500).all(|call| marks(&phone, &format!("+3363998{call:04}")) == ";npdi"));
    assert!((500..=1100).contains(&router.status()["dips_cached"].as_u64().unwrap()));
}

fn sipp_calls_are_proxied_after_a_remote_dip(io: &str) {
    let (site, callee) = (Site::with_table(SAMPLE), own_address());
    let server = WebServer::start(|_| http("200 OK", r#"{"rn": "+447993"}"#));
    // With no cache, and a caller that ignores Record-Route, its ACK and BYE wait for a dip too.
    let dips = dip_table("timeout = '10s'\ncache = '0s'", &[server.source()]).replace("'+1'", "'+44'");
    for (scenarios, keys) in [(["caller", "callee"], ""), (["uac", "uas"], "ignores_record_route = true")] {
        let router = proxy(&site, &dips, keys, &[format!("udp:{callee}")], &["--io", io, "--workers", "2"]);
        place_calls(&site, scenarios, ("udp", router.address()), ("udp", callee));
        assert_eq!(router.status()["dips"]["ported"], 20);
    }
}

#[test]
fn what_301s_teach_is_batched_and_never_replaces_an_operators_rule() {
    let site = Site::with_table(
        "number,rn,hosted,rate_code\n+447700900120,!,,\n+447700900129,,yes,\n+4477*,,,'1.0\n",
    );
    let (mut donor, recipient) = (Phone::new(own_address()), Phone::new(own_address()));
    let peers = format!(
        "[[peer]]\nname = 'donor'\nto = ['udp:{}']\ntrusted = true\nlearn = true\n[[peer]]\nname = 'new'\nto = ['udp:{}']\n[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']",
        donor.address(),
        recipient.address()
    );
    let routes = "[[route]]\nrn = '+4479'\nvia = ['new']\n[[route]]\ndefault = true\nvia = ['donor']\n[[route]]\nown = true\nvia = ['donor']";
    let configure = |interval: &str| {
        site.write(
            "portway.toml",
            format!("[network]\nlearn_interval = '{interval}'\n[sip]\nmode = 'proxy'\n{peers}\n{routes}"),
        )
    };
    configure("24h");
    let router = Router::start(&site, &["--config", "portway.toml"]);
    donor.router = router.address();
    let followed = || router.status()["proxy"]["redirects_followed"].clone();
    let teach = |last: u8| {
        let (caller, number) = (router.phone(), format!("+44770090012{last}"));
        caller.send(caller.request("MESSAGE", &number).replace("call-1", &number));
        let request = wait_for("the request", || {
            Some(donor.receive().0).filter(|request| request.first_line().contains(&number))
        });
        let before = followed();
        donor.send(request.respond(301, &format!("Contact: <tel:{number};npdi;rn=+44799{last}>\r\n")));
        wait_for("the retry", || (followed() != before).then_some(()));
    };
    teach(1);
    router.wait_for_count("proxy", "learned", 1);
    [0, 2, 3, 9].into_iter().for_each(teach);
    configure("1s");
    site.run(&["reload"]).ok();
    router.wait_for_count("proxy", "not_learned", 2);
    assert_eq!(
        (&router.status()["generation"], &site.lookup("+447700900122")["rate_code"]),
        (&3.into(), &"1.0".into())
    );
    assert_eq!(
        [0, 1, 2, 3, 9]
            .map(|last| site.lookup(&format!("+44770090012{last}"))["rn"].as_str().unwrap_or("").to_owned()),
        ["!", "+447991", "+447992", "+447993", ""]
    );
}

#[test]
fn a_bare_answer_is_read_from_a_body_with_a_token_of_any_scheme() {
    let site = Site::with_table(SAMPLE);
    site.write("token", "secret\n");
    let server = WebServer::start(|request| {
        let bodies = [
            ("0101", "2025559111;123A"),
            ("0102", "2025550102\r\n"),
            ("0103", "ERROR"),
            ("0104", "0000000000"),
            ("0105", ""),
        ];
        match bodies.iter().find(|(digits, _)| request.contains(&format!("202555{digits}"))) {
            Some((_, body)) if request.contains("authorization: Token secret\n") => http("200 OK", body),
            _ => http("403 Forbidden", ""),
        }
    });
    let keys = "answer = 'bare'\ncountry = 'US'\ntoken_file = 'token'\ntoken_scheme = 'Token'";
    let router = start(&site, "timeout = '10s'", &[format!("{}\n{keys}", server.source())]);
    let answers: Vec<String> =
        (1..=5).map(|last| marks(&router.phone(), &format!("+1202555010{last}"))).collect();
    assert_eq!(answers[..2], [";npdi;rn=+12025559111", ";npdi"]);
    assert_eq!(router.status()["remote"]["invalid"], 3, "{answers:?}");
}

#[test]
fn kamailio_challenges_our_sip_client_and_answers_with_a_bare_contact() {
    let (site, server) = (Site::with_table(SAMPLE), own_address());
    let script = r#"if ($rU =~ "1$") { if (!pv_www_authenticate("lrn", "secret", "0")) { www_challenge("lrn", "1"); exit; } }
        else if (!pv_proxy_authenticate("lrn", "secret", "0")) { proxy_challenge("lrn", "0"); exit; }
        append_to_reply("Contact: <sip:12025559111@lrn.invalid>\r\n"); sl_send_reply("302", "Moved"); exit;"#;
    let _kamailio = kamailio(&site, server, &["auth", "textops"], script, "");
    let source = format!(
        "sip = 'udp:{server}'\nanswer = 'bare'\ncountry = 'US'\nusername = 'portway'\npassword_file = 'password'"
    );
    for (password, expected) in [("secret", ";npdi;rn=+12025559111"), ("wrong", "")] {
        site.write("password", password);
        let router = start(&site, "timeout = '10s'", std::slice::from_ref(&source));
        assert_eq!(
            ["+12025550101", "+12025550102"].map(|number| marks(&router.phone(), number)),
            [expected; 2]
        );
    }
}

#[test]
fn an_http_digest_challenge_is_answered_once() {
    let site = Site::with_table(SAMPLE);
    site.write("password", "secret");
    let md5 =
        |text: &str| crate::support::Ran::of(&mut site.tool("md5sum"), text.as_bytes()).ok()[..32].to_owned();
    let right = md5(&format!("{}:abc:{}", md5("portway:lrn:secret"), md5("GET:/v1/numbers/%2B12025550101")));
    let server = WebServer::start(move |request| match request.contains(&format!("response=\"{right}\"")) {
        true => http("200 OK", r#"{"rn": "+12025559111"}"#),
        false => http("401 Unauthorized\r\nWWW-Authenticate: Digest realm=\"lrn\", nonce=\"abc\"", ""),
    });
    let router = start(
        &site,
        "timeout = '10s'",
        &[format!("{}\nusername = 'portway'\npassword_file = 'password'", server.source())],
    );
    assert_eq!(
        ["+12025550101", "+12025550102"].map(|number| marks(&router.phone(), number)),
        [";npdi;rn=+12025559111", ""]
    );
    assert_eq!(router.status()["remote"]["failed"], 1);
}
