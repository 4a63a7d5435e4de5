//! What the fuzzers run: a function for each parser, which panics if the parser does or breaks a promise.
//! The ordinary tests run them too, on the seeds; an input that fails becomes a seed.

pub mod files;
pub mod rig;
pub mod wire;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 6] = [
    Target { name: "sip", run: wire::sip, seeds: wire::sip_seeds },
    Target { name: "framing", run: wire::framing, seeds: wire::framing_seeds },
    Target { name: "dns", run: wire::dns, seeds: wire::dns_seeds },
    Target { name: "frame", run: wire::frame, seeds: wire::frame_seeds },
    Target { name: "snapshot", run: files::snapshot, seeds: files::snapshot_seeds },
    Target { name: "table", run: files::table, seeds: files::table_seeds },
];

/// Puts a target's seeds where `cargo fuzz` keeps its corpus.
pub fn sow(name: &str) {
    let corpus = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name);
    std::fs::create_dir_all(&corpus).unwrap();
    let target = TARGETS.into_iter().find(|target| target.name == name).unwrap();
    for (index, seed) in (target.seeds)().iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
    }
}
