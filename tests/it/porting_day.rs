//! What is scheduled can be seen, and nothing undoes it in silence.

use std::fs::File;
use std::time::{Duration, SystemTime};

use portway::store::{Options, Store};
use serde_json::json;

use crate::support::engine::changes;
use crate::support::router::Router;
use crate::support::web::{WRITE_TOKEN, serve};
use crate::support::{SAMPLE, Site, wait_for};

const SCHEDULED: &str = "number,rn,valid_from,valid_until,action\n+447700900123,,2090-03-01,,delete\n\
                         +447700900200,D012,2090-02-01,2090-04-01,\n+447700900300,D013,2090-01-01,9999-12-31,\n";

#[test]
fn pending_lists_what_is_scheduled_soonest_first() {
    let site = Site::with_table(
        "number,rn,valid_from\n+447700900123,1,\n+447700900400,2,2090-01-15\n+447700900500,3,2090-01-16\n",
    );
    let (_router, api) = serve(&site, "");
    assert_eq!(api.get("/v1/pending").ok()["pending"].as_array().unwrap().len(), 2);
    site.apply(&format!("{SCHEDULED}+447700900500,,,,cancel\n"));
    let listed = site.run(&["pending", "--json"]).json();
    let brief: Vec<String> = listed
        .iter()
        .map(|change| format!("{} {} {}", change["at"], change["change"], change["number"]).replace('"', ""))
        .collect();
    assert_eq!(
        brief,
        [
            "2090-01-01T00:00:00Z set +447700900300",
            "2090-01-15T00:00:00Z set +447700900400",
            "2090-02-01T00:00:00Z set +447700900200",
            "2090-03-01T00:00:00Z delete +447700900123",
            "2090-04-01T00:00:00Z expire +447700900200",
        ]
    );
    assert_eq!(api.get("/v1/pending?limit=2").ok(), json!({"pending": listed[..2], "more": true}));
    assert!(site.run(&["pending"]).ok().starts_with("2090-01-01T00:00:00Z  set     +447700900300 rn=D013"));
}

#[test]
fn a_build_or_a_rollback_says_which_scheduled_changes_it_drops() {
    let site = Site::with_table(SAMPLE);
    site.apply(SCHEDULED);
    let before = site.rows();
    let dry = site.run(&["rollback", "--dry-run"]);
    assert!(
        dry.stderr.contains("drops 3 scheduled change(s)") && dry.stdout.contains("would undo generation 2"),
        "{dry:?}"
    );
    assert!(dry.ok().contains("remove  +447700900200 rn=D012"));
    let (_router, api) = serve(&site, "");
    let answer = api.post(WRITE_TOKEN, "/v1/rollback?dry_run=true", json!({})).ok();
    assert_eq!(
        [&answer["removed"], &answer["undid"], &answer["dry_run"]],
        [&json!(2), &json!([2]), &json!(true)]
    );
    assert_eq!((site.rows(), site.run(&["history"]).ok().lines().count()), (before, 2));

    let kept =
        "number,rn,valid_from,valid_until\n+447700900123,1,,\n+447700900200,D012,2090-02-01,2090-04-01\n";
    let built = site.feed(&["build", "--json", "-"], kept).json().remove(0);
    assert_eq!(
        built["notes"],
        json!(["warning: it drops 2 scheduled change(s): +447700900123 (delete at 2090-03-01T00:00:00Z); \
                +447700900300 (set at 2090-01-01T00:00:00Z)"])
    );
}

#[test]
fn a_cancel_that_comes_too_late_says_so() {
    let directory = tempfile::tempdir().unwrap();
    let (store, noon) = (Store::new(directory.path()), 1_800_000_000);
    let apply =
        |rows: &str, now| store.apply(changes(&store, rows, now), Options::default()).unwrap().event.notes;
    apply(SAMPLE, noon - 100);
    let due = jiff::Timestamp::from_second(noon).unwrap();
    apply(
        &format!(
            "number,rn,valid_from,action\n+447700900001,1,{due},\n+447700900002,2,{due},\n+447700900123,,{due},delete\n"
        ),
        noon - 50,
    );
    assert_eq!(apply("number,action\n+447700900001,cancel\n", noon - 1), [""; 0]);
    let notes =
        apply("number,action\n+447700900002,cancel\n+447700900123,cancel\n+441632960123,cancel\n", noon);
    assert!(
        notes[0].contains("2 cancel(s) came too late")
            && notes[0].contains(&format!("+447700900002 at {due}")),
        "{notes:?}"
    );
    assert_eq!(notes[1], "1 cancel(s) found nothing scheduled: +441632960123");
}

#[test]
fn generations_are_kept_by_age_as_well_as_by_count() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::new(directory.path());
    let apply = |now, keep_seconds| {
        let options = Options { keep_generations: Some(2), keep_seconds, ..Options::default() };
        store.apply(changes(&store, &format!("number,rn\n+447700900123,{now}\n"), now), options).unwrap();
        store.generations().unwrap()
    };
    apply(1000, Some(60));
    (5001..5005).for_each(|now| drop(apply(now, None)));
    // The first is old, but it was current until lately.
    assert_eq!(apply(5060, None), [1, 2, 3, 4, 5, 6]);
    assert_eq!(apply(5063, None), [3, 4, 5, 6, 7]);
    assert_eq!(apply(9000, None), [7, 8]);

    let site = Site::new();
    site.write("portway.toml", "keep_generations = 2\nkeep_generations_for = '1h'");
    site.feed(&["build", "-", "--config", "portway.toml"], SAMPLE).ok();
    (0..3).for_each(|n| drop(site.apply(&format!("number,rn\n+447700900123,{n}\n"))));
    site.run(&["rollback", "1"]).ok();
}

#[test]
fn old_files_go_only_when_a_limit_is_set() {
    let site = Site::with_table(SAMPLE);
    let put = |name: &str, bytes: usize, hours_old: u64| {
        let path = site.path(&format!("data/{name}"));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, vec![0; bytes]).unwrap();
        for part in path.ancestors().take(name.matches('/').count()) {
            File::open(part)
                .unwrap()
                .set_modified(SystemTime::now() - Duration::from_secs(3600 * hours_old))
                .unwrap();
        }
    };
    for (name, bytes, hours_old) in [
        ("done/old.csv", 1, 50),
        ("done/ports/a.csv", 600, 3),
        ("done/ports/b.csv", 600, 2),
        ("rejects/old.csv", 1, 50),
        ("rejects/new.csv", 900, 1),
        ("replaced/old/tables/x", 1, 50),
        ("replaced/new/tables/x", 1, 1),
    ] {
        put(name, bytes, hours_old);
    }
    site.write("portway.toml", "");
    let mut router = Router::start(&site, &["--config", "portway.toml"]);
    // The age of a file that is applied counts from then, however old it was.
    let delta = site.write("data/old-but-just-applied.csv", SAMPLE);
    File::open(&delta).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    std::fs::rename(delta, site.path("data/incoming/1.csv")).unwrap();
    wait_for("the move", || (site.list("data/done") == ["1.csv", "old.csv", "ports"]).then_some(()));

    site.write("portway.toml", "keep_files_for = '2d'\nkeep_files_under = '1kB'");
    site.run(&["reload"]).ok();
    router.process.wait_for_log("4 old file(s) are removed");
    let left = ["done", "done/ports", "rejects", "replaced"]
        .map(|folder| site.list(&format!("data/{folder}")).join(" "));
    assert_eq!(left, ["1.csv ports", "b.csv", "new.csv", "new"]);
}
