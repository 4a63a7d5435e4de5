//! The manual's examples work, and its links lead somewhere.

use std::path::{Path, PathBuf};

use crate::support::peers::kamailio;
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::{Site, own_address, project_file};

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let files = ["", "docs"].into_iter().flat_map(|folder| std::fs::read_dir(project_file(folder)).unwrap());
    files
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "md"))
        .collect()
}

fn blocks(page: impl AsRef<Path>, language: &str) -> Vec<String> {
    read(page)
        .split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split_once("```").unwrap().0.to_owned())
        .collect()
}

#[test]
fn every_configuration_passes_check() {
    let site = Site::new();
    let files = ["examples/portway.toml", "packaging/portway.toml"].map(|file| read(project_file(file)));
    // The packaged file's settings that are commented out must work too.
    let uncommented = files[1].replace("\n# ", "\n## ").replace("\n#", "\n");
    let examples: Vec<String> =
        pages().iter().flat_map(|page| blocks(page, "toml")).chain(files).chain([uncommented]).collect();
    assert!(examples.len() > 12);
    site.make_certificates(&["router"]);
    for example in examples {
        for token in example
            .split('"')
            .filter_map(|text| text.strip_prefix("/etc/portway/"))
            .filter(|name| name.ends_with(".token") || name.starts_with("npdb."))
        {
            site.write(token, format!("0123456789abcdef{token}"));
        }
        site.write("example.toml", example.replace("/etc/portway/", ""));
        site.run(&["check", "--config", "example.toml"]).ok();
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for page in pages() {
        let text: String = read(&page).split("```").step_by(2).collect();
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split_once(')').unwrap().0)
            .filter(|link| !link.contains("://"))
        {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                read(&target)
                    .lines()
                    .filter_map(|line| line.split_once("# "))
                    .any(|(_, heading)| anchor(heading) == wanted)
            };
            assert!(target.exists() && (wanted.is_empty() || has_heading()), "{link} in {page:?}");
        }
    }
}

#[test]
fn the_kamailio_script_reads_our_answer_and_goes_on_without_one() {
    let (site, page, front) = (Site::new(), project_file("docs/kamailio.md"), own_address());
    site.feed(&["build", "--layout", "pdbt", "-"], "4477009;012\n").ok();
    site.apply("number,rn,carrier\n+447700900123,+447992000,034\n");
    site.write("portway.toml", blocks(&page, "toml")[0].replace("192.0.2.10", "127.0.0.1"));
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let (caller, callee) = (Phone::new(front), Phone::new(front));
    let onward = format!(
        "route[ONWARD] {{ append_hf(\"Carrier: $avp(carrier)\\r\\n\"); $du = \"sip:{}\"; t_relay(); }}",
        callee.address()
    );
    let script = blocks(&page, "kamailio")[0]
        .replace("500", "3000")
        .replace("192.0.2.2:5060", &router.address().to_string());
    let _kamailio = kamailio(&site, front, &["tmx", "textops"], "route(DIP);", &(script + &onward));
    let call = |number: &str| {
        caller.send(
            caller.request("INVITE", number).replace("call-1", number).replace("bK1", &format!("bK{number}")),
        );
        let invite = std::iter::repeat_with(|| callee.receive().0)
            .find(|invite| invite.header("Call-ID") == number)
            .unwrap();
        format!("{} {}", invite.first_line().split(['@', ':']).nth(1).unwrap(), invite.header("Carrier"))
    };
    assert_eq!(call("+447700900123"), "+447700900123;npdi;rn=+447992000;carrier=034 034");
    assert_eq!(call("+447700900124"), "+447700900124;npdi;carrier=012 012");
    drop(router);
    assert_eq!(call("+447700900125"), "+447700900125 <null>");
}
