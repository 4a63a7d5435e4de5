//! No line of a file is dropped or glued together in silence.

use serde_json::json;

use crate::support::tables::{built, gzip, noted, refused, rows, tar, zip};
use crate::support::web::{WRITE_TOKEN, serve};
use crate::support::{PORTWAY, Ran, SAMPLE, Site};

const POSITIONAL: [&str; 4] = ["--map", "number={1}", "--map", "rn={2}"];
const GB: [&str; 2] = ["--country", "GB"];

fn many(count: u32, line: impl Fn(u32) -> String) -> String {
    (0..count).map(|n| line(n) + "\n").collect()
}

#[test]
fn every_line_is_counted_under_one_reason() {
    let text = "Ports for today\n\nnumber,rn,status,note\n# a, b\n+447700900101,1,Live,\"two\nlines\"\n\
                +447700900102,2,Ceased,\nnumber,rn,status,note\noops,+4479,Live,\n+447700900103,3,Live,\nTotal,4\n-----\n";
    let flags = ["--map", "rn={rn}", "--where", "status!=ceased", "--skip-bad"];
    let needles =
        ["1 title line(s)", "1 comment line(s)", "2 footer line(s)", "left out 1 rows", "1 bad row(s)"];
    assert_eq!(noted(text, &flags, &needles), ["+447700900101,,1", "+447700900103,,3"]);
    let lines = built(text, &[&flags[..], &["--json"]].concat()).1.json()[0]["files"][0]["lines"].clone();
    assert_eq!(
        lines,
        json!({"rows": 2, "header": 2, "title": 1, "comment": 1, "footer": 2, "blank": 1, "continued": 1, "filtered": 1, "bad": 1})
    );
}

#[test]
fn a_file_with_text_and_no_rows_is_refused() {
    for (text, flags) in [
        ("# only\n# comments, here\n", &["--layout", "pdbt"][..]),
        ("Service unavailable\n", &POSITIONAL),
        ("number,rn\n# +447700900101,1\n", &[]),
        ("number,rn\nNothing to report\n", &[]),
    ] {
        refused(text, flags, &["text but no rows"]);
    }
    noted("number,rn\nTotal: 0\n", &[], &["a header and no rows"]);
    noted(
        "number,s\n+447700900101,Live\n",
        &["--where", "s=Lvie"],
        &["warning", "kept no rows", "no row has \"Lvie\""],
    );
    assert_eq!(built("number,s\n", &["--where", "s>=1"]).1.code, Some(2));
}

#[test]
fn the_columns_that_are_asked_for_show_the_delimiter() {
    let comments = many(70, |n| format!("# Name {n}, Ltd, of a, b"));
    let flags = ["--map", "number=+{1}*", "--map", "carrier={2}"];
    assert_eq!(rows(format!("{comments}4477009|Acme\n"), &flags), ["+4477009*,,,Acme"]);
    let text = many(3, |n| format!("x|a,b,c|44770090010{n}|d|E, F"));
    assert_eq!(rows(text, &["--map", "number={3}", "--map", "carrier={5}"])[0], "+447700900100,,,\"E, F\"");
    assert_eq!(rows(many(200, |n| format!("Note {n}: see below")) + SAMPLE, &[]).len(), 2);
    refused(many(1100, |_| "Prose".to_owned()) + SAMPLE, &[], &["first 1000 lines"]);
    assert_eq!(
        noted("#1,+447700900101\n#2,+447700900102\n", &["--map", "number={2}"], &["start with #"]).len(),
        2
    );
}

#[test]
fn a_first_or_last_line_that_may_be_a_row_is_never_a_margin() {
    assert_eq!(
        rows("+4477009001xx,D012\n+447700900200,D013\n", &POSITIONAL)[1],
        "+447700900100,+447700900199,D012"
    );
    refused("+44770O900100,D012\n+447700900200,D013\n", &POSITIONAL, &["line 1"]);
    refused("07700900100,1\nnumber,rn\n07700900200,2\n", &GB, &["line 1 is a row"]);
    for last in
        ["+44770090O1,", "oops,+4479", "07700 9OO123,", "1,\n+447700900124,1", "Total\n+447700900124,1"]
    {
        refused(format!("{SAMPLE}{last}\n").replace("\n1,\n", "\n1\n"), &GB, &["line 4"]);
    }
    for footer in ["2,", "Total", "TOTAL,2", "(2 rows)", "EOF", "2026-12-01 10:00", "Total: 2\nEnd of report"]
    {
        assert_eq!(noted(format!("{SAMPLE}{footer}\n"), &[], &["footer"]).len(), 2, "{footer}");
    }
    noted(format!("{SAMPLE}Total,900\n"), &[], &["says that it has 900 rows, and it has 2"]);
}

#[test]
fn a_reading_that_the_plan_rules_out_loses() {
    for (number, country, expected) in [
        ("+447700900100-199", "GB", "+447700900100,+447700900199"),
        ("+44 07700 900123", "GB", "+447700900123"),
        ("004407700900123", "GB", "+447700900123"),
        ("+4407700*", "GB", "+447700*"),
        ("+390212345678", "GB", "+390212345678"),
        ("+7 8 916 123 45 67", "GB", "+79161234567"),
        ("1800160401", "AU", "+611800160401"),
        ("4791555123", "GB", "+4791555123"),
        ("4791555123", "US", "+14791555123"),
        ("tel:+44-7700-900123", "GB", "+447700900123"),
    ] {
        assert_eq!(rows(format!("number\n{number}\n"), &["--country", country]), [expected], "{number}");
    }
    // A line that repeats an earlier one is held to the plan too.
    let text = format!(
        "number,rn\n{}+4407700900999,1\n+44770090099,1\n",
        many(50, |n| format!("+4477009001{n:02},1"))
    );
    let read = noted(text, &[], &["trunk prefix", "line 52", "impossible", "line 53"]);
    assert_eq!([&read[0], &read[51]], ["+44770090099,,1", "+447700900999,,1"]);
}

#[test]
fn the_whole_file_is_evidence() {
    let far = |first: &str, others: &dyn Fn(u32) -> String, last: &str| {
        format!("number\n{first}{}{last}", many(3000, others))
    };
    let british =
        noted(far("", &|n| format!("77{n:04}*"), "4478123*\n"), &GB, &["start with 44", "line 3002"]);
    assert!(british.contains(&"+4478123*".to_owned()));
    let brazilian = |others: &str| {
        let read = noted(
            far("5599123*\n", &|n| format!("{others}{n:04}*"), ""),
            &["--country", "BR"],
            &["start with 55"],
        );
        read.into_iter().find(|row| row.ends_with("99123*") && row.len() < 12).unwrap()
    };
    assert_eq!([brazilian("1191"), brazilian("+551191")], ["+555599123*", "+5599123*"]);
    let abroad = rows(far("4791555123\n", &|n| format!("44770090{n:04}"), ""), &["--country", "US"]);
    assert_eq!((&*abroad[0], abroad.len()), ("+4791555123", 3001));

    let dates = |last: &str| {
        format!(
            "number,valid_from\n{}+447700910000,{last}\n",
            many(3000, |n| format!("+44770090{n:04},01/02/2090"))
        )
    };
    for (last, day) in [("15/02/2090", "2090-02-01"), ("02/15/2090", "2090-01-02")] {
        let read = noted(dates(last), &[], &["other dates show"]);
        assert!(read.len() == 3001 && read[2999].contains(day), "{last}");
    }
    refused(dates("03/04/2090"), &[], &["line 2,", "--date-order"]);
    refused(dates("15/02/2090") + "+447700910001,02/15/2090\n", &[], &["line 3003", "another order"]);
}

#[test]
fn a_spreadsheet_s_wrapping_comes_off_in_every_column() {
    let text = "area,rest,rn,carrier,cic,rate_code,valid_from,valid_until,kind\n\
                7700.0,'00123,N/A,=\"0123\",'0288,123.0,=\"2090-04-03\",3\u{a0}Apr\u{a0}2091 09:30 CET,=\"1\"\n\
                7700,124,,,,,,,2.0\n";
    let flags = [
        "--map",
        "number=+44{area}9{rest:05}",
        "--map",
        "action={kind}",
        "--value",
        "action:1=set",
        "--value",
        "action:2=set",
    ];
    assert_eq!(
        rows(text, &flags),
        ["+447700900123,,,0123,0288,123,,,2090-04-03T00:00:00Z,2091-04-03T08:30:00Z", "+447700900124"]
    );
    let site = Site::with_table("number,carrier,rate_code,tenant\n+447700900123,'N/A,'1.0,''7\n");
    let row = Site::with_table(&site.run(&["dump"]).ok())
        .run(&["lookup", "+447700900123", "--tenant", "'7"])
        .json();
    assert_eq!([&row[0]["carrier"], &row[0]["rate_code"]], ["N/A", "1.0"]);
}

#[test]
fn a_row_or_a_file_that_may_be_cut_is_refused() {
    refused("number,rn,carrier\n+447700900101\n+447700900102,1,A\n", &[], &["line 2", "may be cut"]);
    refused("number,carrier,rn\n+447700900101,A\n", &[], &["line 2", "may be cut"]);
    refused("+447700900101,D012\n+447700900102\n", &[], &["line 2", "may be cut"]);
    assert_eq!(
        noted("number,rn,carrier\n+447700900101,1\n+447700900102,,\n", &[], &["fewer fields"]).len(),
        2
    );

    for whole in [
        "number,rn\n+447700900501,+447992000\n+447700900502,+447992000",
        "number,carrier\n+447700900501,Acme\n+447700900502,Acme",
        "rn,number\n1,+447700900501\n1,+447700900502",
        "number,valid_from\n+447700900501,2090-01-01 09:30\n+447700900502,2090-01-01 09:30",
    ] {
        assert_eq!(rows(whole, &[]).len(), 2);
        for length in whole.rfind('\n').unwrap() + 2..whole.len() {
            refused(&whole[..length], &[], &["line 3"]);
        }
    }
}

#[test]
fn rows_that_disagree_and_rns_that_miss_their_route_are_warned_of() {
    let text = format!(
        "number,rn\n{}# again\n+447700900007,2\n+447700900008,1\n",
        many(40_000, |n| format!("+4477009{n:05},1"))
    );
    let read =
        noted(text, &[], &["1 number(s) have duplicate rows", "+447700900007 in table line 9, line 40003"]);
    assert_eq!(read[7], "+447700900007,,2");

    let site = Site::new();
    let config = "[[peer]]\nname = 'p'\nto = ['udp:127.0.0.1:9']\n[[route]]\nrn = '+447992'\nvia = ['p']";
    let (_router, api) = serve(&site, config);
    let answer = api
        .send(
            WRITE_TOKEN,
            "/v1/deltas",
            &[],
            "number,rn\n+447700900101,447992000\n+447700900102,+447992000\n",
        )
        .ok();
    let note = answer["notes"][0].as_str().unwrap();
    assert!(note.contains("RNs match no route") && note.contains("1 row(s): line 2"), "{note}");
    assert_eq!(api.get("/v1/history").ok()["history"][0]["notes"], answer["notes"]);
    let cut = "number,rn\n+447700900501,+447992000\n+447700900502,+4479";
    api.send(WRITE_TOKEN, "/v1/deltas", &[], cut).refused(422, &["bad"]);
}

#[test]
fn archives_are_opened_however_they_are_nested() {
    let (plain, expected) = (SAMPLE.as_bytes(), rows(SAMPLE, &[]));
    let archive = tar(&[("README", b"Hello"), ("ports.csv", plain), ("ports.csv.md5", b"0")]);
    for bytes in [
        gzip(&archive),
        zip(&[("ports.csv.gz", &gzip(plain))]),
        gzip(&zip(&[("a.zip", &zip(&[("t", plain)]))])),
    ] {
        assert_eq!(rows(bytes, &[]), expected);
    }
    refused(&archive[..1024 + 512 + 35], &[], &["tar archive is cut"]);
    refused(tar(&[("a.csv", plain), ("b.csv", plain)]), &[], &["holds 2 files"]);
    refused((0..6).fold(plain.to_vec(), |bytes, _| gzip(&bytes)), &[], &["one inside another"]);
    refused("[{\"number\": \"+447700900101\"}]", &[], &["JSON"]);
    refused(zip(&[("mimetype", b"x"), ("content.xml", b"<a/>")]), &[], &["OpenDocument"]);
}

#[test]
fn inspect_shows_the_reading_and_needs_no_data_directory() {
    let site = Site::new();
    site.write(
        "ports.gz",
        gzip(
            b"Ports\nnumber;rn\n447700900101;D012\n4477009*;\n12025550143;1\n07700900102;2\n447700900101;3\n",
        ),
    );
    let inspect = |flags: &[&str]| Ran::of(site.tool(PORTWAY).args(["inspect", "ports.gz"]).args(flags), b"");
    let doubtful = inspect(&[]);
    for shown in [
        "format: gzip, text",
        "delimiter: ;",
        "line 3: +447700900101 rn=D012",
        "1 bad",
        "doubt: --country CC",
    ] {
        assert!(doubtful.stdout.contains(shown), "no {shown:?} in {}", doubtful.stdout);
    }
    doubtful.refused(&["1 row(s) are bad"]);
    let found = inspect(&["--json", "--country", "GB"]).json().remove(0);
    assert_eq!(found["lines"], json!({"rows": 5, "header": 1, "title": 1}));
    assert_eq!(
        [&found["numbers"], &found["prefixes"]],
        [&json!({"1": {"10": 1}, "44": {"10": 3}}), &json!({"44": 1})]
    );
    assert_eq!(found["first_rows"][3], json!({"line": 6, "row": {"number": "+447700900102", "rn": "2"}}));
    assert!(found["notes"].to_string().contains("line 3, line 7"), "{found}");
    assert_eq!(site.list(""), ["ports.gz"]);
}
