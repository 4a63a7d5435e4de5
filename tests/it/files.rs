//! Table files as operators receive them.

use serde_json::json;

use crate::support::tables::{built, gzip, refused, rows, zip};
use crate::support::{PORTWAY, Ran, Site};

const PLAIN: &str = "number,rn,carrier\n+447700900123,+447992000,Télécom\n+441632960123,050456,0123\n";
const ROWS: [&str; 2] = ["+441632960123,,050456,0123", "+447700900123,,+447992000,Télécom"];

#[test]
fn encodings_and_containers_need_no_flags() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let (marked, plain) = (format!("\u{feff}{PLAIN}"), PLAIN.as_bytes());
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(PLAIN, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(PLAIN).0.into_owned(),
        gzip(plain),
        [gzip(&plain[..30]), gzip(&plain[30..])].concat(),
        zip(&[("README.txt", b"Hello"), ("__MACOSX/._t.csv", b"\0"), ("export/t.csv", plain)]),
    ] {
        assert_eq!(rows(&bytes, &[]), ROWS, "{}", bytes.escape_ascii());
        assert_eq!(Site::new().feed(&["build", "--json", "-"], &bytes).json()[0]["rows"], 2);
    }
}

#[test]
fn a_code_page_is_detected_where_there_is_enough_to_go_on() {
    let cyrillic = |carriers: &str| {
        encoding_rs::WINDOWS_1251.encode(&format!("number,carrier\n+79000000000,{carriers}\n")).0.into_owned()
    };
    assert_eq!(rows(cyrillic("Мобильные ТелеСистемы"), &[]), ["+79000000000,,,Мобильные ТелеСистемы"]);
    refused(cyrillic("Теле"), &[], &["line 2", "--encoding"]);
    assert_eq!(rows(cyrillic("Теле"), &["--encoding", "cp1251"]), ["+79000000000,,,Теле"]);
    refused(
        [PLAIN.as_bytes(), b"+4411,1,T\xe9l\n"].concat(),
        &[],
        &["line 4, column 3 (carrier)", "--encoding"],
    );
}

#[test]
fn delimiters_line_ends_titles_and_typing_need_no_flags() {
    let mut texts: Vec<String> =
        [";", "\t", "|", "~", ":", "^", " , "].map(|delimiter| PLAIN.replace(',', delimiter)).into();
    texts.extend([
        PLAIN.replace('\n', "\r\n"),
        PLAIN.replace('\n', "\r"),
        PLAIN.trim_end().to_owned(),
        PLAIN.replace('\n', ",,\n,,,,\n\n"),
        format!("sep=;\n{}", PLAIN.replace(',', ";")),
        format!(
            "Ported numbers, by day\nMade 2027-01-31\n\n{}# end\n",
            PLAIN.replace("number,rn,carrier", "# Number , RN,\"Carrier\"")
        ),
        format!("{PLAIN}\u{feff}{PLAIN}"),
        PLAIN
            .replace("+447700900123", "\"+44 (0)7700 900-123\"")
            .replace("+441632960123", "00441632960123")
            .replace("050456", "=\"050456\""),
    ]);
    for text in texts {
        assert_eq!(rows(&text, &[]), ROWS, "{text:?}");
    }
    assert_eq!(
        rows(PLAIN.replace("+447700900123", "07700 900123").replace("+441632", "1632"), &["--country", "GB"]),
        ROWS
    );
    assert_eq!(
        rows("+4411-1-A\n", &["--delimiter", "-", "--map", "number={1}", "--map", "carrier={3}"]),
        ["+4411,,,A"]
    );
}

#[test]
fn a_line_that_repeats_an_earlier_one_is_still_read_with_its_own_number() {
    let text = "number,last,rn\n+4411000001,,+4499000002\n+4411000002,,+4499000002\n+4411000003,,+4499000002\n\
                +4421,,5xx\n+4422,,5xx\n+4432,+4432,1\n+4431,+4432,1\n";
    let expected = [
        "+4421,,521",
        "+4422,,522",
        "+4432,,1",
        "+4411000001,,+4499000002",
        "+4411000002,,+4499000002",
        "+4411000003,,+4499000002",
        "+4431,+4432,1",
    ];
    assert_eq!(rows(text, &[]), expected);
    // Spelt so that no line is recognised, it must give the very same file.
    assert_eq!(
        built(text, &[]).0.list("data/tables"),
        built(text.replace("\n+", "\n +"), &[]).0.list("data/tables")
    );
    assert_eq!(
        rows("+4411,a\n+4412,a\n", &["--map", "number={1}", "--map", "carrier={2}{1}"]),
        ["+4411,,,a+4411", "+4412,,,a+4412"]
    );
}

#[test]
fn what_was_assumed_is_noted() {
    for (text, flags, note) in [
        ("number\n7700900123\n", &[][..], "read as international; if they are national, give --country"),
        ("number\n5599123*\n", &["--country", "BR"], "start with 55 are read as international"),
        ("number,Valid Form\n+4411,2090-01-01\n", &["--map", "carrier=X"], "left out: \"Valid Form\""),
        ("number,rn\n+4411,+4479", &[], "not cut short"),
    ] {
        let ran = built(text, flags).1;
        assert!(ran.code == Some(0) && ran.stderr.contains(note), "{ran:?}");
    }
    assert!(Site::new().feed(&["apply", "-"], PLAIN).stderr.contains("has started a new one"));
    refused(b"number,carrier\n+4411,\xe9\n+4412,M\xc3\xbcller\n", &[], &["line 2, column 2", "--encoding"]);
}

#[test]
fn a_stray_quote_swallows_nothing_and_a_real_line_break_is_kept_inside_its_cell() {
    assert_eq!(
        rows("number,carrier\n+4411,\"A\n+4412,B\n+4413,C\"\n", &[]),
        [r#"+4411,,,"""A""#, "+4412,,,B", r#"+4413,,,"C""""#]
    );
    let noted = "number,note,rn\n+4411,\"first\n\nsecond, too\",1\n+4412,,2\n";
    assert_eq!(rows(noted, &["--map", "rn={rn}"]), ["+4411,,1", "+4412,,2"]);
    refused(noted.replace("note", "carrier"), &[], &["line 2, column 2 (carrier)", "line break"]);
}

#[test]
fn a_file_with_no_header_is_read_only_where_that_is_safe() {
    let (site, ran) = built("+447700900123;+447992000\n+441632960123;500456\n", &[]);
    assert!(ran.stderr.contains("read as number, rn"));
    assert_eq!(site.rows().len(), 2);
    for text in ["4477009;123\n", "447700900000,447700900999\n", "+4411,+447992000,Acme\n"] {
        refused(text, &[], &["no header", "--map"]);
    }
    // A bad first row is not mistaken for a header.
    refused("oops;123\n4477;124\n", &["--layout", "pdbt"], &["line 1, column 1 (number)"]);
}

#[test]
fn map_and_where_read_any_layout() {
    let text = "Area,Local,Target,State,Carrier\n202,5550143,2025550000,live,A\n202,5550144,2025550000,NEW,B\n202,5550145,2025550000,gone,C\n";
    let flags = [
        "--map",
        "number=+1{area}{2}",
        "--map",
        "rn=+1{Target}",
        "--map",
        "hosted=no",
        "--where",
        "state=Live",
        "--where",
        "4=new",
    ];
    assert_eq!(
        rows(text, &flags),
        ["+12025550143,,+12025550000,A,,,,no", "+12025550144,,+12025550000,B,,,,no"]
    );
    refused(text, &["--map", "number={Nummer}"], &["no column named \"nummer\""]);
    refused(text, &["--map", "number={9}"], &["no column 9"]);
    refused("a,a\n1,2\n", &["--map", "number={a}"], &["columns 1 and 2"]);
    refused(
        "n,x\n77,1\n,2\n-,3\n",
        &["--map", "number=+44{1}*"],
        &["line 3, column 1 (number): the number is empty", "line 4"],
    );
    assert_eq!(built(text, &["--map", "numbr={1}"]).1.code, Some(2));
}

#[test]
fn each_bad_row_is_named_with_its_place_and_its_cure() {
    for (row, place, cure) in [
        (",,1", "column 1 (number)", "the number is empty"),
        ("*,,1", "column 1 (number)", "never matches every call"),
        ("#N/A,,1", "column 1 (number)", "not a number"),
        ("#REF!", "column 1 (number)", "not a number"),
        ("4.47701E+11", "column 1 (number)", "format the column as text"),
        ("07700900123", "column 1 (number)", "--country"),
        ("+4420,+442", "column 2 (last)", "as many digits"),
        ("+44*,+449", "column 2 (last)", "a prefix has no last"),
        ("+4411,,12G", "column 3 (rn)", "hex digits"),
        ("+4411,,,01/02/2090", "column 4 (valid_from)", "--date-order"),
        ("+4411,,,2090-01-02,2090-01-01", "column 5 (valid_until)", "after valid_from"),
        ("+4411,,,,,remove", "column 6 (action)", "set, delete or cancel"),
        ("+4411,,,,,,extra", "column 7", "under no header"),
    ] {
        refused(
            format!("number,last,rn,valid_from,valid_until,action\n+4410\n{row}\n"),
            &[],
            &[&format!("table: line 3, {place}: "), cure],
        );
    }
    refused("number,rn,carier\n+4411,1,A\n", &[], &["line 1: column 3", "carier"]);
    refused("number,rn,carrier\n+4411,1,A\n+4412,1", &[], &["line 3", "looks cut"]);
    assert_eq!(
        rows("number,valid_from\n+4411,01/02/2090\n", &["--date-order", "mdy"]),
        ["+4411,,,,,,,,2090-01-02T00:00:00Z"]
    );
}

#[test]
fn twenty_faults_are_listed_unless_bad_rows_are_to_be_skipped() {
    let text = format!("number,rn\n+4411,1\n{}+4412,2\n", "=cmd(),1\n".repeat(25));
    let listing = refused(&text, &[], &["more than 20", "line 22,"]);
    assert_eq!(listing.matches("table: line").count(), 20);

    let (site, ran) = built(&text, &["--skip-bad", "--json"]);
    let summary = ran.json().remove(0);
    assert_eq!((&summary["rejected"], site.rows().len()), (&json!(25), 2));
    let rejects: Vec<_> = csv::Reader::from_path(site.path(summary["rejects"].as_str().unwrap()))
        .unwrap()
        .into_records()
        .flatten()
        .collect();
    assert_eq!((rejects.len(), &rejects[24][1], &rejects[24][4]), (25, "27", "'=cmd(),1"));
    refused("number\nx\n", &["--skip-bad"], &["every row is bad"]);
}

#[test]
fn cut_empty_and_oversized_input_is_refused() {
    let long: String =
        (0..50_000).fold("number,rn\n".to_owned(), |rows, n| rows + &format!("+4478{n:08},{n}\n"));
    let (packed, zipped) = (gzip(long.as_bytes()), zip(&[("t.csv", long.as_bytes())]));
    let mut flipped = zipped.clone();
    flipped[zipped.len() / 2] ^= 0x10;
    let bomb = [
        gzip(PLAIN.as_bytes()),
        gzip(&b" ".repeat(60_000).into_iter().chain(*b"\n").collect::<Vec<_>>().repeat(20)).repeat(100),
    ]
    .concat();
    for (bytes, reason) in [
        (Vec::new(), "it is empty"),
        (packed[..packed.len() - 3].to_vec(), "cut or damaged"),
        (zipped[..zipped.len() / 2].to_vec(), "cut or damaged"),
        (flipped, "table: "),
        (zip(&[("a.csv", PLAIN.as_bytes()), ("b.csv", PLAIN.as_bytes())]), "holds 2 files"),
        (zip(&[("xl/workbook.xml", b"<")]), "workbook is damaged"),
        (bomb, "200 times its size"),
        (format!("{PLAIN}{}", "1".repeat(65_537)).into_bytes(), "line 4 is longer than the limit"),
        (
            format!("{PLAIN}{}\n", ",".repeat(256)).into_bytes(),
            "line 4 has more than the limit of 256 fields",
        ),
        (format!("{PLAIN}+4411,1,{}\n", "a".repeat(256)).into_bytes(), "limit of 255 bytes"),
        (
            (0..4097)
                .fold("number,tenant\n".to_owned(), |rows, n| rows + &format!("+4411,{n}\n"))
                .into_bytes(),
            "more than 4096 rows",
        ),
        (b"\x7fELF\x02\x01\x01\0\0\0\0\0".to_vec(), "not text"),
    ] {
        refused(bytes, &[], &[reason]);
    }
}

#[test]
fn a_dump_builds_the_same_table_and_holds_no_formula() {
    let site = Site::with_table(
        &std::fs::read_to_string(crate::support::project_file("tests/fixtures/every-column.csv")).unwrap(),
    );
    site.apply(
        "number,carrier,rate_code,tenant\n+4411,\"=HYPERLINK(\"\"x\"\",1)\",-1,@a\n+4412,'quoted',+1,#1;|\n",
    );
    let dump = site.run(&["dump"]).ok();
    for record in csv::Reader::from_reader(dump.as_bytes()).into_records().map(Result::unwrap) {
        assert!(
            [3, 5, 10].iter().all(|&column| !record[column].starts_with(['=', '+', '-', '@'])),
            "{record:?}"
        );
    }
    let copy = Site::with_table(&dump);
    assert_eq!(copy.run(&["dump"]).ok(), dump);
    let row = copy.run(&["lookup", "+4411", "--tenant", "@a"]).json().remove(0);
    assert_eq!(
        row,
        json!({"number": "+4411", "found": true, "carrier": "=HYPERLINK(\"x\",1)", "rate_code": "-1", "tenant": "@a"})
    );
}

#[test]
fn a_progress_bar_shows_on_a_terminal_only() {
    let (site, ran) = built(PLAIN, &[]);
    assert_eq!(ran.stderr, "");
    let mut on_terminal = site.tool("script");
    on_terminal.env("TERM", "xterm").args([
        "-qec",
        &format!("'{PORTWAY}' build --data data table"),
        "/dev/null",
    ]);
    assert!(Ran::of(&mut on_terminal, b"").ok().contains("reading "));
}
