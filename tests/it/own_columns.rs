//! `x_` columns: from files and remote dips, to lookups, dumps, templates and call records.

use serde_json::json;

use crate::records::records;
use crate::support::engine::Node;
use crate::support::sip::request;
use crate::support::tables::{built, refused};
use crate::support::web::{WRITE_TOKEN, WebServer, http, serve};
use crate::support::{SAMPLE, Site, wait_for};

const TABLE: &str = "number,rn,X_SPID,x_line_type\n+12025550143,+12065550100,123A,\"=mobile, \"\"5G\"\"\"\n+12025550144,+12065550100,,\n";
const DIALECT: &str = "[dialect.d]\nported = '{number};npdi;rn={rn};spid={x_spid};type={x_line_type}'\n\
    headers = { X-Line = 'spid={x_spid};type=\"{x_line_type}\"' }\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\ndialect = 'd'\n";

#[test]
fn they_are_printed_only_where_some_row_has_them_and_read_back_as_they_were() {
    let site = Site::with_table(TABLE);
    assert_eq!(site.lookup("+12025550143")["x_line_type"], "=mobile, \"5G\"");
    let dump = site.run(&["dump"]).ok();
    assert!(
        dump.lines().next().unwrap().ends_with(",action,x_line_type,x_spid") && dump.contains("\"'=mobile")
    );
    assert_eq!(Site::with_table(&dump).run(&["dump"]).ok(), dump);

    let header_of = |command| {
        site.run(&[command]).ok().lines().next().unwrap().split_once("action").unwrap().1.to_owned()
    };
    site.apply(SAMPLE);
    assert_eq!(header_of("diff"), "");
    assert_eq!(site.apply("number,rn,x_spid\n+12025550143,+12065550100,124A\n")["changed"], 1);
    assert_eq!([header_of("dump"), header_of("diff")], [",x_spid"; 2]);

    let (mapped, _) = built(
        "2025550143|7|Y\n",
        &[
            "--country",
            "US",
            "--map",
            "number={1}",
            "--map",
            "x_lata={2:03}",
            "--map",
            "x_type={3}",
            "--value",
            "x_type:Y=mobile",
        ],
    );
    assert_eq!(
        mapped.lookup("+12025550143"),
        json!({"number": "+12025550143", "found": true, "x_lata": "007", "x_type": "mobile"})
    );
    assert_eq!(
        crate::support::tables::rows("tn,Via\n+12025550143,a\n", &["--map", "number={tn}"]),
        ["+12025550143"]
    );
    let many: String = (0..17).map(|n| format!(",x_{n}")).collect();
    refused(format!("number{many}\n+12025550143{many}\n"), &[], &["limit of 16 x_ columns"]);
    refused("number,x_a,X_A\n+12025550143,1,2\n", &[], &["two columns are named \"x_a\""]);
    refused("number,x_a b\n+12025550143,1\n", &[], &["column 2", "underscores"]);
    refused(format!("number,x_a\n+12025550143,{}\n", "a".repeat(256)), &[], &["line 2", "255 bytes"]);
}

#[test]
fn a_template_writes_them_as_text_and_leaves_out_what_is_empty() {
    let node = &mut Node::new(DIALECT, TABLE);
    let answer = node.ask(request("INVITE", "sip:+12025550143;tgrp=1@h", "127.0.0.1"));
    assert_eq!(
        answer.gist(),
        "<sip:+12025550143;npdi;rn=+12065550100;spid=123A;tgrp=1;type=%3Dmobile%2C%20%225G%22@h;user=phone>"
    );
    assert_eq!(answer.header("X-Line"), r#"spid=123A;type="=mobile, \"5G\"""#);
    let answer = node.ask(request("INVITE", "sip:+12025550144@h", "127.0.0.1"));
    assert_eq!(
        (answer.gist(), answer.headers("X-Line").len()),
        ("<sip:+12025550144;npdi;rn=+12065550100@h;user=phone>".to_owned(), 0)
    );
}

#[test]
fn remote_dips_fill_them_and_call_records_have_them() {
    let (far_site, site) = (Site::with_table(TABLE), Site::with_table("number,x_spid\n+13125550100,stale\n"));
    let (far, _) = serve(&far_site, DIALECT);
    let server = WebServer::start(|_| {
        http(
            "200 OK",
            r#"{"rn": "+12065550100", "x_lata": 674, "data": {"spid": "9\r\nX: 1", "type": "voip"}}"#,
        )
    });
    let dips = format!(
        "[[dip]]\nprefixes = ['+1202']\ntimeout = '10s'\nsource = [{{ sip = 'udp:{}', reads = 'd' }}]\n\
         [[dip]]\nprefixes = ['+1312']\ntimeout = '10s'\n[[dip.source]]\n{1}\nfields = {{ x_spid = '/data/spid', x_line_type = '/data/type' }}\n\
         [[dip]]\nprefixes = ['+1415']\ntimeout = '10s'\n[[dip.source]]\n{1}\n",
        far.address(),
        server.source()
    );
    let (router, api) = serve(&site, &format!("call_records = 'calls.jsonl'\n{DIALECT}{dips}"));
    api.post(WRITE_TOKEN, "/v1/deltas", json!({"rows": [{"number": "+33199000001", "x_ocn": "a,\"b"}]})).ok();
    assert_eq!(api.get("/v1/numbers/+33199000001").ok()["x_ocn"], "a,\"b");
    let contacts = ["+12025550143", "+13125550100", "+14155550100", "+33199000001"]
        .map(|number| router.phone().dip(number).gist());
    assert!(
        contacts[0].contains(";spid=123A;type=%3Dmobile") && contacts[1].contains("0100;type=voip@"),
        "{contacts:?}"
    );
    let all = wait_for("the records", || Some(records(&site, "calls.jsonl")).filter(|all| all.len() == 4));
    let own = all.iter().map(|record| {
        record
            .as_object()
            .unwrap()
            .clone()
            .into_iter()
            .filter(|(name, _)| name.starts_with("x_"))
            .collect::<serde_json::Value>()
    });
    assert_eq!(
        own.collect::<serde_json::Value>(),
        json!([{"x_line_type": "=mobile, \"5G\"", "x_spid": "123A"}, {"x_line_type": "voip"}, {"x_lata": "674"}, {"x_ocn": "a,\"b"}])
    );
}
