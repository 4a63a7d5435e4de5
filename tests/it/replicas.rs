//! Directories that adopt one another's changes, against one that simply applies them.

use portway::number::Number;
use portway::report::Columns;
use portway::snapshot::Query;
use portway::store::{Digester, Options, Position, Store, Verification, settled};

use crate::support::engine::{NOW, changes};

const DAY: i64 = 86_400;

fn random_delta(random: &mut fastrand::Rng, now: i64) -> String {
    let row = |_| {
        let key = random.choice(["+4411,", "+4412,", "+4413,", "+441*,", "+4410,+4419", "+3311,"]).unwrap();
        let [from, until] = [(-9, 6), (6, 20)].map(|(least, most)| {
            let time = jiff::Timestamp::from_second(now + DAY * random.i64(least..most)).unwrap();
            if random.bool() { String::new() } else { time.to_string() }
        });
        let tenant = random.choice(["", "", "t"]).unwrap();
        match random.u8(..5) {
            0 => format!("{key},,{tenant},{from},,delete\n"),
            1 => format!("{key},,{tenant},,,cancel\n"),
            _ => format!("{key},{},{tenant},{from},{until},\n", random.u8(..3)),
        }
    };
    "number,last,rn,tenant,valid_from,valid_until,action\n".to_owned() + &(0..4).map(row).collect::<String>()
}

/// With when each row was applied, which a dump leaves out.
fn content(store: &Store, now: i64) -> Vec<String> {
    let table = store.current(Verification::Entries).unwrap().table;
    let rows = table.entries().flat_map(|(pattern, cell)| {
        settled(cell, now)
            .into_iter()
            .map(move |record| format!("{} {}", Columns::of(pattern, &record), record.applied_at))
    });
    rows.collect()
}

/// Whether each number has had each RN in the last three days.
fn past(store: &Store, now: i64) -> Vec<bool> {
    let table = store.current(Verification::Entries).unwrap().table;
    let has_had = |(number, rn): (&str, &[u8])| {
        let query = Query { number: Number::from_global(number).unwrap(), now, tenant: b"t", caller: None };
        table.held_since(&query, now - 3 * DAY, |row| row.map_or(&b"none"[..], |row| row.rn) == rn)
    };
    let numbers = ["+4411", "+4412", "+4413", "+4414", "+3311"];
    numbers
        .into_iter()
        .flat_map(|number| [&b"0"[..], b"1", b"2", b"none"].map(|rn| (number, rn)))
        .map(has_had)
        .collect()
}

#[test]
fn replicas_hold_what_a_lone_router_would_and_their_digests_ignore_merges() {
    for seed in 0..8 {
        let (mut random, directory, mut now) =
            (fastrand::Rng::with_seed(seed), tempfile::tempdir().unwrap(), NOW);
        let [lone, replicas @ ..] =
            ["lone", "eager", "lazy"].map(|name| Store::new(directory.path().join(name)));
        let (mut digesters, mut seen) = ([Digester::default(), Digester::default()], Vec::new());
        for sequence in 1..=25 {
            now += random.i64(0..4 * DAY);
            let (publisher, delta) = (&replicas[random.usize(..2)], random_delta(&mut random, now));
            let (proposal, commit) = if sequence > 1 && random.u8(..5) == 0 {
                let target = Some(random.u64(1..sequence));
                (publisher.propose_rollback(target, now), lone.rollback(target, now, Options::default()))
            } else {
                (
                    publisher.propose_delta(changes(publisher, &delta, now), None),
                    lone.apply(changes(&lone, &delta, now), Options::default()),
                )
            };
            let (proposal, place) = (proposal.unwrap(), (Position { sequence, id: random.u64(..) }, &[][..]));
            assert_eq!(
                (proposal.heading.event.generation, commit.unwrap().event.generation),
                (sequence, sequence)
            );
            for replica in &replicas {
                replica.create_directories().unwrap();
                let adopt = || {
                    replica
                        .adopt(
                            proposal.clone(),
                            portway::store::Place {
                                position: place.0,
                                lineage: None,
                                past: place.1,
                                undoes_changes: false,
                            },
                            proposal.heading.follows,
                            &Options::default(),
                        )
                        .unwrap()
                };
                assert_eq!([adopt(), adopt()], [true, false]);
            }
            // By a clock that is far ahead, which must make no difference.
            if let Some(merged) =
                random.bool().then(|| replicas[0].prepare_merge(now + 30 * DAY).unwrap()).flatten()
            {
                assert!(replicas[0].finish_merge(merged).unwrap());
            }

            let expected = content(&lone, now);
            assert_eq!(
                replicas.each_ref().map(|replica| content(replica, now)),
                [expected.clone(), expected.clone()],
                "seed {seed}"
            );
            assert!(replicas.iter().all(|replica| past(replica, now) == past(&lone, now)), "seed {seed}");
            let [eager, lazy] = [0, 1]
                .map(|at| digesters[at].digest(&replicas[at].current(Verification::Checksums).unwrap()));
            assert_eq!(eager, lazy, "seed {seed}");
            assert!(
                seen.iter().all(|(rows, digest)| (*rows == expected) == (*digest == eager)),
                "seed {seed}"
            );
            seen.push((expected, eager));
        }
    }
}
