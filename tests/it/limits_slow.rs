//! Stated limits that take minutes or gigabytes to reach. `tools/test limits_slow -- --ignored` tries them.

use std::io::{self, BufWriter, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

use crate::support::tables::gzip;
use crate::support::web::{WRITE_TOKEN, serve};
use crate::support::{PORTWAY, SAMPLE, Site};

/// Streams what `write` makes into `build`, which has `gibibytes` of address space. It must refuse, and keep the old table.
#[track_caller]
fn try_build(gibibytes: u64, reason: &str, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
    let site = Site::with_table(SAMPLE);
    let (before, mut command) = (site.rows(), site.tool("prlimit"));
    command.arg(format!("--as={}", gibibytes << 30)).args([PORTWAY, "build", "--data", "data", "-"]);
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // The refusal may close the pipe first.
    let _ = write(&mut BufWriter::new(child.stdin.take().unwrap()));
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains(reason), "{}: {said}", output.status);
    assert_eq!(site.rows(), before);
}

/// A comment of about a MiB that packs to more than a 200th, as a real table does.
fn padding() -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut line = || (0..400).map(|_| random.alphanumeric()).collect::<String>() + &"x".repeat(32_366);
    (0..32).flat_map(|_| format!("#{}\n", line()).into_bytes()).collect()
}

#[test]
#[ignore = "slow"]
fn ranges() {
    try_build(2, "at most 20000000 ranges", |input| {
        writeln!(input, "number,last")?;
        (0..=20_000_000).try_for_each(|serial| writeln!(input, "+44{serial:09}0,+44{serial:09}5"))
    });
}

#[test]
#[ignore = "slow"]
fn distinct_answers() {
    try_build(12, "more than 4 GiB", |input| {
        writeln!(input, "number,carrier,rate_code,tenant")?;
        let text = "t".repeat(255);
        (0..(4u64 << 30) / (3 * 255) + 1)
            .try_for_each(|serial| writeln!(input, "+44{serial:09},{serial:09}{},{text},{text}", &text[9..]))
    });
}

#[test]
#[ignore = "slow"]
fn unpacked_size() {
    try_build(1, "limit of 256 GiB", |input| {
        input.write_all(&gzip(SAMPLE.as_bytes()))?;
        let mebibyte = gzip(&padding());
        (0..256 << 10).try_for_each(|_| input.write_all(&mebibyte))
    });
}

#[test]
#[ignore = "slow"]
fn workbook_size() {
    try_build(1, "limit of 1 GiB", |input| {
        let (mut archive, mebibyte) = (zip::ZipWriter::new(io::Cursor::new(Vec::new())), padding());
        archive.start_file("xl/workbook.xml", zip::write::SimpleFileOptions::default())?;
        (0..1 << 10).try_for_each(|_| archive.write_all(&mebibyte))?;
        archive.write_all(b" ")?;
        input.write_all(archive.finish()?.get_ref())
    });
}

#[test]
#[ignore = "slow"]
fn http_clients_that_stall() {
    let site = Site::with_table(SAMPLE);
    let (_router, api) = serve(&site, "");
    let head = format!(
        "POST /v1/port-outs HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {WRITE_TOKEN}\r\n\
         Content-Type: application/json\r\nContent-Length: 9\r\n"
    );
    let idle = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let stalled = ["", &head, &format!("{head}\r\n{{"), idle].map(|start| {
        let mut stream = TcpStream::connect(&api.url["http://".len()..]).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
        stream.write_all(start.as_bytes()).unwrap();
        stream
    });
    let codes = stalled.map(|mut stream| {
        let mut answer = String::new();
        stream.read_to_string(&mut answer).expect("it is still open");
        answer.split(' ').nth(1).unwrap_or("closed").to_owned()
    });
    assert_eq!(codes, ["closed", "closed", "408", "200"]);
}
