//! Building from a file's bytes, and packing them.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::{Ran, Site};

pub fn built(bytes: impl AsRef<[u8]>, flags: &[&str]) -> (Site, Ran) {
    let site = Site::new();
    site.write("table", bytes);
    let ran = site.run(&[&["build", "table"], flags].concat());
    (site, ran)
}

#[track_caller]
pub fn rows(bytes: impl AsRef<[u8]>, flags: &[&str]) -> Vec<String> {
    let (site, ran) = built(bytes, flags);
    ran.ok();
    site.rows()
}

#[track_caller]
pub fn refused(bytes: impl AsRef<[u8]>, flags: &[&str], needles: &[&str]) -> String {
    let (site, ran) = built(bytes, flags);
    assert_eq!(site.list("data/generations"), [""; 0]);
    ran.refused(needles)
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

pub fn tar(files: &[(&str, &[u8])]) -> Vec<u8> {
    let site = Site::new();
    files.iter().for_each(|(name, bytes)| drop(site.write(name, bytes)));
    Ran::of(site.tool("tar").args(["-cf", "all.tar"]).args(files.iter().map(|file| file.0)), b"").ok();
    std::fs::read(site.path("all.tar")).unwrap()
}

/// The rows of a file that is read with each of `needles` on standard error, in its JSON, and in history.
#[track_caller]
pub fn noted(bytes: impl AsRef<[u8]>, flags: &[&str], needles: &[&str]) -> Vec<String> {
    let (site, ran) = built(bytes, &[flags, &["--json"]].concat());
    let (told, summary) = (ran.stderr.clone(), ran.json().remove(0));
    assert!(needles.iter().all(|needle| told.contains(needle)), "not all of {needles:?} in: {told}");
    let told: Vec<&str> = told.lines().map(|line| line.strip_prefix("portway: ").unwrap()).collect();
    assert_eq!(summary["notes"], serde_json::json!(told));
    assert_eq!(site.run(&["history", "--json"]).json()[0]["notes"], summary["notes"]);
    site.rows()
}
