//! Nothing lost: strace kills the real binary, or fails its system call, at every step of every change.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use portway::store::MERGE_AT_PATTERNS;

use crate::support::router::{Process, Router};
use crate::support::{PORTWAY, Ran, SAMPLE, Site, is_root, wait_for};

const STEPS: &str = "mkdir,openat,flock,write,lseek,fchmod,fsync,fdatasync,rename,unlink";
const CHANGES: [&[&str]; 3] = [&["apply", "delta.csv"], &["build", "delta.csv"], &["rollback"]];

/// Two generations of two allowed, so that the next change also removes one.
fn prepared() -> Site {
    let site = Site::new();
    site.write("portway.toml", "keep_generations = 2");
    site.feed(&["build", "--config", "portway.toml", "-"], SAMPLE).ok();
    site.apply("number,rn\n+447700900001,+447991000\n");
    site.write("delta.csv", "number,rn\n+447700900123,+447993000\n+447700900002,+447993000\n");
    Ran::of(site.tool("cp").args(["-a", "data", "before"]), b"").ok();
    site
}

fn restore(site: &Site) {
    std::fs::remove_dir_all(site.path("data")).unwrap();
    Ran::of(site.tool("cp").args(["-a", "before", "data"]), b"").ok();
}

fn traced(site: &Site, options: &[&str], arguments: &[&str]) -> std::process::Command {
    let mut strace = site.tool("strace");
    strace
        .args(["-f", "-qq", "-o", "trace"])
        .args(options)
        .arg(PORTWAY)
        .args(arguments)
        .arg("--data")
        .arg(site.path("data"));
    strace
}

/// Each system call of a run as its name and its arguments, with descriptors shown as paths.
fn trace(site: &Site, arguments: &[&str]) -> Vec<(String, String)> {
    Ran::of(&mut traced(site, &["-y", "-e", &format!("trace={STEPS}")], arguments), b"").ok();
    let call = |line: &str| {
        line.split_once(' ')?
            .1
            .trim_start()
            .split_once('(')
            .map(|(name, rest)| (name.to_owned(), rest.to_owned()))
    };
    std::fs::read_to_string(site.path("trace")).unwrap().lines().filter_map(call).collect()
}

fn inject_at_every_step(fault: &str) {
    for change in CHANGES {
        let site = prepared();
        let old = site.rows();
        let mut counts = BTreeMap::new();
        let mut steps = Vec::new();
        for (name, arguments) in trace(&site, change) {
            let count = counts.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1);
            steps.extend(arguments.contains("/data").then_some((name, *count)));
        }
        let new = site.rows();
        assert!(old != new && steps.len() > 15, "{steps:?}");

        let mut outcomes = BTreeSet::new();
        for (name, nth) in steps {
            restore(&site);
            let ran = Ran::of(
                &mut traced(&site, &["-e", &format!("inject={name}:{fault}:when={nth}")], change),
                b"",
            );
            let step = format!("{change:?} with {fault} at {name} {nth}: {ran:?}");
            assert!(matches!(ran.code, None | Some(0 | 1)), "{step}");
            let rows = site.rows();
            assert!(rows == new || rows == old && ran.code != Some(0), "{step}");
            outcomes.insert(rows == new);
            site.run(&["verify"]).ok();
            // The next writer is not held up, and clears away what was left.
            site.apply("number\n+447700900999\n");
            assert!(
                site.list("data/tables").len() <= 3 && site.list("data/generations").len() == 2,
                "{step}"
            );
        }
        assert_eq!(outcomes.len(), 2, "the faults must fall on both sides of the commit");
    }
}

#[test]
fn a_kill_at_any_step_leaves_the_old_generation_or_the_new() {
    inject_at_every_step("signal=KILL");
}

#[test]
fn a_failure_at_any_step_leaves_the_old_generation_or_the_new() {
    inject_at_every_step("error=ENOSPC");
}

/// Plays the system calls on a model of a disk that keeps only what was synced.
#[test]
fn nothing_relies_on_what_a_power_cut_would_lose() {
    let first_build = Site::new();
    first_build.write("delta.csv", SAMPLE);
    for (site, change) in
        CHANGES.map(|change| (prepared(), change)).into_iter().chain([(first_build, CHANGES[1])])
    {
        let mut unsynced = BTreeSet::new();
        let mut commits = 0;
        for (name, arguments) in
            trace(&site, change).iter().filter(|(_, arguments)| !arguments.contains("= -1 "))
        {
            let descriptor = arguments.split(['<', '>']).nth(1).unwrap_or("").to_owned();
            let named = |position| arguments.split('"').nth(position).unwrap();
            let parent = |path: &str| Path::new(path).parent().unwrap().to_str().unwrap().to_owned();
            match name.as_str() {
                // A file with no name is gone after a power cut, so nothing can rely on it.
                "write" if descriptor.contains("/#") => {}
                "write" if descriptor.contains("/data/") => drop(unsynced.insert(descriptor)),
                "fsync" | "fdatasync" => drop(unsynced.remove(&descriptor)),
                "mkdir" => drop(unsynced.insert(parent(named(1)))),
                "rename" | "unlink" | "write" => {
                    assert!(
                        unsynced.is_empty(),
                        "{change:?}: {name}({arguments} comes before {unsynced:?} is durable"
                    );
                    if name == "rename" {
                        commits += usize::from(named(3).ends_with(".manifest"));
                        unsynced.insert(parent(named(3)));
                    }
                }
                _ => {}
            }
        }
        assert_eq!((commits, unsynced.len()), (1, 0));
    }
}

#[test]
fn a_full_disk_keeps_the_old_generation() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    site.write("sample.csv", SAMPLE);
    site.write("delta.csv", "number,rn\n+447700900123,+447993000\n");
    // In a mount namespace of its own, so that the small file system ends with the shell.
    let script = r#"mkdir data && mount -t tmpfs -o size=64k none data && "$0" build --data data sample.csv >/dev/null || exit
        for free in 0 4096 8192; do
            cat /dev/zero >data/filler 2>/dev/null; truncate -s -$free data/filler
            "$0" apply --data data delta.csv >/dev/null; "$0" verify --data data >/dev/null && "$0" lookup --data data +447700900123
            rm data/filler
        done"#;
    let ran = Ran::of(site.tool("unshare").args(["--mount", "sh", "-c", script, PORTWAY]), b"");
    assert_eq!(ran.stderr.matches("No space left on device").count(), 2, "{ran:?}");
    assert_eq!(
        ran.json().iter().map(|line| line["rn"].as_str().unwrap()).collect::<Vec<_>>(),
        ["+447992000", "+447992000", "+447993000"]
    );
}

const SERVE: &[&str] = &["serve", "--listen", "udp:127.0.0.1:0", "--workers", "1"];

/// Runs a router with a fault at each thread's nth such call on the store's own files.
/// Returns whether the fault was met before `done`.
fn serve_with_fault(site: &Site, injection: &str, done: &str) -> bool {
    let mut options = vec![format!("--trace={STEPS}"), format!("--inject={injection}")];
    for path in [
        "tables",
        "tables/merge.tmp",
        "tables/draft.tmp",
        "generations",
        "generations/draft.tmp",
        "incoming/1.csv",
    ] {
        options.push(format!("--trace-path={}", site.path("data").join(path).display()));
    }
    let options: Vec<&str> = options.iter().map(String::as_str).collect();
    let mut router = Process::start(site, &mut traced(site, &options, SERVE));
    let is_hit = || {
        std::fs::read_to_string(site.path("trace"))
            .is_ok_and(|trace| trace.contains("(INJECTED)") || trace.contains("SIGKILL"))
    };
    wait_for(injection, || {
        (router.has_ended() || [done, "ERROR"].iter().any(|word| router.log().contains(word))).then_some(())
    });
    is_hit()
}

#[test]
fn a_merge_cut_short_at_any_step_changes_nothing() {
    let site = Site::with_table(SAMPLE);
    drop(Router::start(&site, &[]));
    site.apply(
        &(0..MERGE_AT_PATTERNS)
            .fold("number,rn\n".to_owned(), |rows, n| rows + &format!("+4478{n:08},{n}\n")),
    );
    Ran::of(site.tool("cp").args(["-a", "data", "before"]), b"").ok();
    let rows = site.rows();
    let mut faults = 0;
    for call in [
        "fsync:signal=KILL",
        "rename:signal=KILL",
        "unlink:signal=KILL",
        "fsync:error=ENOSPC",
        "rename:error=ENOSPC",
    ] {
        for nth in 1.. {
            restore(&site);
            let was_hit = serve_with_fault(&site, &format!("{call}:when={nth}"), "merged into a new base");
            assert!(site.rows() == rows, "{call} {nth}");
            assert_eq!(site.run(&["verify", "--json"]).json()[0]["generation"], 2);
            if !was_hit {
                break;
            }
            faults += 1;
        }
    }
    assert!(faults > 10);
}

#[test]
fn an_incoming_file_is_applied_once_whenever_the_router_dies() {
    for nth in 1..=3 {
        let site = Site::with_table(SAMPLE);
        std::fs::create_dir(site.path("data/incoming")).unwrap();
        site.write("data/incoming/1.csv", "number,rn\n+447700900123,+447993000\n");
        // The second rename is the commit, and the third the move to done/.
        assert!(serve_with_fault(&site, &format!("rename:signal=KILL:when={nth}"), "never"));
        assert_eq!(site.run(&["history", "--json"]).json().len(), if nth == 3 { 2 } else { 1 });
        let router = Router::start(&site, &[]);
        wait_for("the move", || (site.list("data/done") == ["1.csv"]).then_some(()));
        assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447993000"));
        assert_eq!(site.run(&["history", "--json"]).json().len(), 2);
    }
}

#[test]
fn a_damaged_newest_generation_gives_a_loud_fall_back() {
    for directory in ["data/tables", "data/generations"] {
        let site = Site::with_table(SAMPLE);
        let older = site.list(directory);
        site.apply("number,rn\n+447700900123,+447993000\n");
        let name = site.list(directory).into_iter().find(|name| !older.contains(name)).unwrap();
        site.tamper(&format!("{directory}/{name}"), |bytes| *bytes.iter_mut().nth_back(3).unwrap() ^= 1);

        let router = Router::start(&site, &[]);
        assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447992000"));
        let alarm = router.status()["alarms"]["stale_generation"].as_str().unwrap().to_owned();
        assert!(
            alarm.contains(&name) && alarm.contains("generation 1") && router.process.log().contains(&alarm),
            "{alarm}"
        );
        for command in [&["verify"][..], &["lookup", "+447700900123"], &["dump"]] {
            site.run(command).refused(&[&name, "damaged"]);
        }
        // A delta on top of the fall-back would silently lose the damaged change.
        site.feed(&["apply", "-"], SAMPLE).refused(&[&name, "rollback"]);
        site.run(&["rollback"]).ok();
        assert_eq!(
            (&router.status()["generation"], &router.status()["alarms"]),
            (&3.into(), &serde_json::json!({}))
        );
    }
}
