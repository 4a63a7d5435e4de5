//! Full feeds among other changes, against a plain model of who said what last.

use std::collections::BTreeMap;

use fastrand::Rng;
use portway::import::{Faults, Format, Import, Input};
use portway::store::{Changes, Content, Delivery, FeedFile, Options, Position, Store, Verification, settled};

use crate::support::engine::changes;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Row {
    rn: u8,
    is_feed_s: bool,
    /// What the feed had said, if someone has changed it since.
    overrules: Option<u8>,
}

fn full_file(store: &Store, rows: &BTreeMap<u8, u8>, now: i64) -> Changes {
    let text: String = rows.iter().map(|(key, rn)| format!("+4477009000{key:02},{rn}\n")).collect();
    let (mut changes, name) = (store.changes(now).unwrap(), format!("{now}.csv"));
    let file = FeedFile { name: name.clone(), ..FeedFile::default() };
    changes.deliver(Delivery {
        feed: "ports".to_owned(),
        file,
        max_removed_percent: Some(100),
        is_accepted: false,
    });
    let mut import = Import {
        format: &Format::default(),
        changes: &mut changes,
        faults: &mut Faults::default(),
        progress: &|_| {},
    };
    import.read(Input { name, bytes: &mut format!("number,rn\n{text}").as_bytes(), arrival: None }).unwrap();
    changes
}

fn held(store: &Store, now: i64) -> BTreeMap<u8, u8> {
    let live = store.current(Verification::Entries).unwrap();
    let row = |(pattern, cell): (portway::snapshot::Pattern, &[u8])| {
        Some(((pattern.first()?.value() % 100) as u8, settled(cell, now).first()?.rn[0] - b'0'))
    };
    let rows: BTreeMap<u8, u8> = live.table.entries().filter_map(row).collect();
    assert_eq!(live.manifest.census.rows, rows.len() as u64);
    rows
}

#[test]
fn a_full_feed_changes_only_its_own_rows_through_deltas_merges_and_rollbacks() {
    for seed in 0..12 {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
        let (store, mut now) = (Store::new(directory.path()), 1_800_000_000);
        let (mut file, mut past) = (BTreeMap::new(), vec![BTreeMap::<u8, Row>::new()]);
        for step in 0..25 {
            now += [1, 3600, 8 * 86_400][random.usize(..3)];
            let (mut model, key, rn) = (past.last().unwrap().clone(), random.u8(..8), random.u8(1..4));
            match random.u8(..10) {
                0..=4 => {
                    for key in (0..3).map(|_| random.u8(..8)).collect::<Vec<_>>() {
                        if random.u8(..3) == 0 {
                            file.remove(&key)
                        } else {
                            file.insert(key, random.u8(1..4))
                        };
                    }
                    model.retain(|key, row| !row.is_feed_s || file.contains_key(key));
                    for (&key, &rn) in &file {
                        if model.get(&key).is_none_or(|row| row.overrules != Some(rn) || row.rn == rn) {
                            model.insert(key, Row { rn, is_feed_s: true, overrules: None });
                        }
                    }
                    store.apply(full_file(&store, &file, now), Options::default()).unwrap();
                }
                5 | 6 => {
                    let overrules = model
                        .get(&key)
                        .and_then(|row| if row.is_feed_s { Some(row.rn) } else { row.overrules });
                    model.insert(key, Row { rn, is_feed_s: false, overrules });
                    store
                        .apply(
                            changes(&store, &format!("number,rn\n+4477009000{key:02},{rn}\n"), now),
                            Options::default(),
                        )
                        .unwrap();
                }
                7 if past.len() > 2 => {
                    let target = random.usize(1..past.len());
                    model = past[target].clone();
                    store.rollback(Some(target as u64), now, Options::default()).unwrap();
                }
                8 if past.len() > 1 => {
                    store.prepare_merge(now).unwrap().map(|merged| store.finish_merge(merged).unwrap());
                    continue;
                }
                _ => {
                    model.remove(&key);
                    store
                        .apply(
                            changes(&store, &format!("number,action\n+4477009000{key:02},delete\n"), now),
                            Options::default(),
                        )
                        .unwrap();
                }
            }
            assert_eq!(
                held(&store, now),
                model.iter().map(|(key, row)| (*key, row.rn)).collect(),
                "seed {seed}, step {step}"
            );
            past.push(model);
        }
    }
}

#[test]
fn a_scheduled_port_outlives_the_files_that_do_not_know_of_it() {
    let directory = tempfile::tempdir().unwrap();
    let (store, noon) = (Store::new(directory.path()), 1_800_000_000);
    let feed =
        |rn, now| drop(store.apply(full_file(&store, &[(1, rn)].into(), now), Options::default()).unwrap());
    feed(1, noon - 30);
    let port =
        format!("number,rn,valid_from\n+447700900001,9,{}\n", jiff::Timestamp::from_second(noon).unwrap());
    store.apply(changes(&store, &port, noon - 20), Options::default()).unwrap();
    feed(2, noon - 10);
    assert_eq!([held(&store, noon - 1)[&1], held(&store, noon)[&1]], [2, 9]);
    feed(2, noon + 10);
    assert_eq!(held(&store, noon + 10)[&1], 9);
    feed(3, noon + 20);
    assert_eq!(held(&store, noon + 20)[&1], 3);
}

#[test]
fn a_file_that_was_overtaken_by_a_delta_is_carried_over_it() {
    let directory = tempfile::tempdir().unwrap();
    let (store, now) = (Store::new(directory.path()), 1_800_000_000);
    store.apply(full_file(&store, &[(1, 1), (2, 1), (3, 1)].into(), now), Options::default()).unwrap();
    let then = store.existing_part(None, None).unwrap();
    let proposal = store
        .propose_delta_after(Some(&then), full_file(&store, &[(1, 2), (2, 2), (4, 2)].into(), now + 1))
        .unwrap();
    store
        .apply(changes(&store, "number,rn\n+447700900002,9\n+447700900005,9\n", now + 2), Options::default())
        .unwrap();

    let current = store.existing_part(None, None).unwrap();
    let carried = store.carry_over(&proposal, [&then, &current]).unwrap().unwrap();
    assert!(
        matches!(carried.content[&None], Content::Patch(_))
            && carried.heading.feeds["ports"].files[1].generation == 3
    );
    let place = portway::store::Place {
        position: Position { sequence: 1, id: 1 },
        lineage: None,
        past: &[],
        undoes_changes: false,
    };
    assert!(store.adopt(carried, place, Some(current.manifest.identity()), &Options::default()).unwrap());
    assert_eq!(held(&store, now + 3), [(1, 2), (2, 9), (4, 2), (5, 9)].into());
    let later = store.existing_part(None, None).unwrap();
    assert!(store.carry_over(&proposal, [&then, &later]).unwrap().is_none());
}
