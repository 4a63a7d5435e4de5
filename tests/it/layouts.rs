//! The layouts of regulators and vendors, and XML. The rows are made up.

use portway::import::{Format, layout_names};

use crate::support::tables::{gzip, noted, refused, rows, zip};
use crate::support::{Site, project_file};

#[test]
fn the_layouts() {
    for (layout, text, expected) in [
        ("pdbt", "4477009;007\n4478;123\n", &["+4478*,,,123", "+4477009*,,,007"][..]),
        (
            "portabilling",
            "destination,origin,i_env,rate_match_code,effective_to\n18295557777,18097262222,NULL,1809,NULL\n1809,=,,,\n1809200,!,,,\n47,Netcom,2,,2090-01-01 00:00:00\n",
            &[
                "+47*,,,Netcom,,,,,,2090-01-01T00:00:00Z,2",
                "+1809*",
                "+1809200*,,!",
                "+18295557777*,,18097262222,,,1809",
            ],
        ),
        ("portabilling", "1809,=\n", &["+1809*"]),
        (
            "ofcom",
            "SABC,Status,Provider,Length,Date\n7700 9,Allocated,Acme,10,01/02/2003\n7700 8,Free,,,\n",
            &["+4477009*,,,Acme"],
        ),
        (
            "arcep",
            "A;Debut;Fin;Mnemo;T;D\n01990;0199000000;0199009999;ACME;\"A, B\";01/02/2003\n",
            &["+33199000000,+33199009999,,ACME"],
        ),
        (
            "npac",
            "1|2025550143|2025550000|0123|20200615120000|x|\r2|2025550144|2025550001|X9|20900615120000|x|\r",
            &["+12025550143,,+12025550000,0123", "+12025550144,,+12025550001,X9,,,,,2090-06-15T12:00:00Z"],
        ),
        (
            "bdpn",
            "Number,OwnerId,MNC,Route,RegionCode,PortDate,RowCount\n8120000001,mONE,02,D2502,25,2020-06-15T12:00:00+03:00,2\n9000000002,mTWO,01,D7701,77,2020-06-15T12:00:00+03:00\n",
            &["+78120000001,,D2502,mONE", "+79000000002,,D7701,mTWO"],
        ),
        (
            "jerasoft",
            "range_from;range_to;prefix;owner;effective_date;end_date\n447700900000;447700900099;500123;Acme;2020-06-15 00:00:00 +0000;2090-06-15 00:00:00 +0100\n447700900200;;500124;;;\n",
            &["+447700900200,,500124", "+447700900000,+447700900099,500123,Acme,,,,,,2090-06-14T23:00:00Z"],
        ),
        (
            "brazil",
            "# TIPO;BP;TN;REC;REC;DOA;DOA;DATA;ST;ST;PO\n1;7;2155550100;0123;A;0121;B;01/02/2090 00:00:00;1;Ativo;Nao\n",
            &["+552155550100,,,0123,,,,,2090-02-01T03:00:00Z"],
        ),
    ] {
        assert_eq!(rows(text, &["--layout", layout]), expected, "{layout}");
    }
}

#[test]
fn every_layout_loads_and_is_in_the_manual() {
    let manual = std::fs::read_to_string(project_file("docs/layouts.md")).unwrap();
    for name in layout_names() {
        Format::layout(&name).unwrap();
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
}

#[test]
fn the_layouts_of_ranges() {
    let comments: String = (0..80).map(|n| format!("# Name {n}, Ltd, trading as: a, b\n")).collect();
    for (layout, text, expected) in [
        (
            "libphonenumber",
            &*format!("{comments}\n4477009|Acme, Inc.\n# 4478|Gone\n"),
            &["+4477009*,,,\"Acme, Inc.\""][..],
        ),
        (
            "mexico-ranges",
            " NIR, SERIE, NUMERACION_INICIAL, NUMERACION_FINAL, RAZON_SOCIAL\n55,5550,0,999,Uno\n449,555,1000,9999,Dos\n",
            &["+524495551000,+524495559999,,Dos", "+525555500000,+525555500999,,Uno"],
        ),
        (
            "nanpa",
            "State\tNPA-NXX\tOCN\tCompany\tRateCenter\tEffectiveDate\tUse\nDC\t202-555\t0123\t\"A, B\"\tX\t\tAS\nDC\t202-556\t\t\t\t\tUA\n",
            &["+1202555*,,,0123"],
        ),
        (
            "cnac",
            "\"NPA\",\"CO Code (NXX)\",\"Status\",\"Exchange Area\",\"Province\",\"Company\",\"OCN\",\"Remarks\"\n2026-12-01\n\
             613,555,\"In Service\",\"X\",\"ON\",\"A\",\"8051\",\n613,556,\"Available\",,,,,\n",
            &["+1613555*,,,8051"],
        ),
        (
            "npac",
            "7|202-555-3|2025550000|0123|20200615120000|\n8|2025554|2025550000|0123|20200615120000|\n",
            &["+12025553*,,+12025550000,0123", "+12025554*,,+12025550000,0123"],
        ),
    ] {
        assert_eq!(rows(text, &["--layout", layout]), expected, "{layout}");
    }
}

fn mexican(ports: &str) -> String {
    format!(
        "<?xml version=\"1.0\"?>\n<NPCData>\n<MessageName>x</MessageName>\n<PortDataList>\n{ports}</PortDataList>\n</NPCData>\n"
    )
}

fn mexican_port(action: &str, ranges: &[(u64, u64)]) -> String {
    let range = |(first, last): &(u64, u64)| {
        format!("<NumberRange><NumberFrom>{first}</NumberFrom><NumberTo>{last}</NumberTo></NumberRange>")
    };
    format!(
        "<PortData><Action>{action}</Action><NumberRanges>{}</NumberRanges><RIDA>118</RIDA><RCR>118</RCR>\
         <DIDA>188</DIDA><ActionDate>20200615020000</ActionDate></PortData>\n",
        ranges.iter().map(range).collect::<String>()
    )
}

#[test]
fn a_day_s_deletions_remove_what_an_earlier_file_ported() {
    let npac = |number: &str, reason: &str| {
        format!("1|{number}|2025550000|0123|20200615120000{}{reason}|\n", "|".repeat(13))
    };
    let increment = "NPId,Number,RecipientId,DonorId,RangeHolderId,OldRoute,NewRoute,OldMNC,NewMNC,RegionCode,PortDate,RowCount\n";
    let russian =
        |number: &str| format!("1,{number},mONE,mTWO,mTWO,,D2502,,02,25,2020-06-15T12:00:00+03:00,\n");
    let returns = format!("{increment}{}", russian("9000000001"));
    for (layouts, first, second, left) in [
        (
            ["npac"; 2],
            npac("2025550143", "0") + &npac("2025550144", "3"),
            (npac("2025550143", "1") + &npac("2025550144", "2")).into_bytes(),
            "+12025550144,,+12025550000,0123",
        ),
        (
            ["bdpn"; 2],
            format!("{increment}{}{}", russian("9000000001"), russian("9000000002")),
            zip(&[("Return_Increment_202006160000_7.csv", returns.as_bytes())]),
            "+79000000002,,D2502,mONE",
        ),
        (
            ["australia"; 2],
            "A,0491570123,1499\nA,0491570124,1499\n".to_owned(),
            gzip(b"D,0491570123,1499\nC,0491570124,1415\n"),
            "+61491570124,,,1415",
        ),
        (
            ["mexico", "mexico-deletions"],
            mexican(&mexican_port("Port", &[(5555500100, 5555500100), (5555500200, 5555500299)])),
            mexican(&mexican_port("Port", &[(5555500100, 5555500100)])).into_bytes(),
            "+525555500200,+525555500299,,118",
        ),
    ] {
        let site = Site::new();
        site.feed(&["build", "-", "--layout", layouts[0]], first).ok();
        assert_eq!(site.rows().len(), 2, "{layouts:?}");
        site.feed(&["apply", "-", "--layout", layouts[1]], second).ok();
        assert_eq!(site.rows(), [left], "{layouts:?}");
    }
    refused(npac("2025550143", "4"), &["--layout", "npac"], &["column 18 (action)", "\"4\""]);
    refused(
        npac("2025550143", "1") + &npac("2025550144", ""),
        &["--layout", "npac"],
        &["line 2", "action is empty"],
    );
    refused(
        mexican(&mexican_port("Reverse", &[(5555500100, 5555500100)])),
        &["--layout", "mexico"],
        &["line 5", "--value"],
    );
    assert_eq!(noted(mexican(""), &["--layout", "mexico"], &["no rows"]), [""; 0]);
    noted(
        increment.to_owned() + &russian("9000000001").replace(",\n", ",391\n"),
        &["--layout", "bdpn"],
        &["391 rows"],
    );
}

#[test]
fn a_layout_of_international_numbers_takes_no_country_from_the_configuration() {
    let site = Site::new();
    site.write("portway.toml", "[network]\ncountry = 'US'");
    site.feed(&["build", "-", "--config", "portway.toml", "--layout", "portabilling"], "4791555123,4792\n")
        .ok();
    assert_eq!(site.rows(), ["+4791555123*,,4792"]);
}

#[test]
fn xml_gives_a_row_for_each_number_with_the_values_around_it() {
    let expected = ["+447700900101,,D012,T\u{e9}l & Co", "+447700900102,,D012,T\u{e9}l & Co"];
    let plain = "<?xml version='1.0' encoding='ISO-8859-1'?><p:ports xmlns:p='urn:x' rn='D012'><port number='+447700900101'/>\
                 <port><number><![CDATA[+4477009]]>00102</number><id>7</id></port><carrier>T\u{e9}l &amp; C&#111;</carrier></p:ports>";
    assert_eq!(noted(encoding_rs::WINDOWS_1252.encode(plain).0, &[], &["left out: \"id\""]), expected);
    let utf16: Vec<u8> = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(rows(gzip(&utf16), &[]), expected);

    let nested = "<a><p><n>+447700900101</n><from><code>1</code></from><to><code>2</code></to></p></a>";
    assert_eq!(rows(nested, &["--map", "number={n}", "--map", "rn={to/code}"]), ["+447700900101,,2"]);
    refused(nested, &["--map", "number={n}", "--map", "rn={code}"], &["two values", "{Parent/code}"]);
    refused(nested, &[], &["no element or attribute named \"number\"", "\"code\", \"n\""]);
    refused(nested, &["--map", "number={1}"], &["no positions"]);

    let many: String =
        (0..25_000).map(|n| format!("<p><number>+4477009{n:05}</number><rn>{}</rn></p>\n", n % 7)).collect();
    let read = rows(format!("<all carrier='A'>{many}</all>"), &[]);
    assert!(
        read.iter().zip(0..).all(|(row, n)| *row == format!("+4477009{n:05},,{},A", n % 7))
            && read.len() == 25_000
    );
    refused(format!("<all>{many}<carrier>A</carrier></all>"), &[], &["limit of 10000 rows"]);
}

#[test]
fn xml_that_is_cut_or_hostile_is_refused_with_its_cause() {
    let row = "<p><number>+447700900101</number></p>\n";
    for (text, cause) in [
        (format!("<a>{row}{row}"), "cut"),
        (format!("<a>{row}<p><number>+4477"), "cut"),
        (format!("<a>{row}<p></q></a>"), "line 2: the XML is cut or not well formed"),
        (format!("<a>{row}<p><rn>1</rn></p></a>"), "line 2: this \"p\" has no \"number\""),
        (format!("<a>{row}<p><number/></p></a>"), "line 2, column 1 (number)"),
        (format!("<!DOCTYPE a [<!ENTITY x SYSTEM 'table'>]><a>{row}</a>"), "DOCTYPE"),
        ("<a><number>&x;</number></a>".to_owned(), "entity \"x\""),
        (format!("<?xml version='1.0'?>{}", "<a>".repeat(40)), "limit of 32"),
        (format!("<?xml version='1.0'?><a b='{}'/>", "c".repeat(100_000)), "limit of 65536 bytes"),
        ("<!DOCTYPE html>\n<html><body>Please log in</body></html>".to_owned(), "web page"),
    ] {
        refused(text, &[], &[cause]);
    }
}
