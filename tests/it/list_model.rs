//! Random changes to a table and two lists, made locally and through proposals, against a plain model.

use std::collections::BTreeMap;

use portway::snapshot::ListName;
use portway::store::{Digester, Options, Place, Position, Store, Undo, Verification, settled};

use crate::support::engine::{NOW, changes_to};

/// RNs by number, by list.
type Content = BTreeMap<Option<ListName>, BTreeMap<u64, String>>;

fn content_of(store: &Store, now: i64) -> Content {
    let generation = store.current(Verification::Entries).unwrap().whole().unwrap();
    let parts = generation.parts().map(|(list, table)| {
        let rows: BTreeMap<_, _> = (table.entries())
            .flat_map(|(pattern, cell)| {
                settled(cell, now).into_iter().map(move |row| {
                    (pattern.first().unwrap().value(), String::from_utf8_lossy(row.rn).into_owned())
                })
            })
            .collect();
        assert_eq!(generation.manifest.census_of(list).rows, rows.len() as u64);
        (list.cloned(), rows)
    });
    parts.collect()
}

#[test]
fn a_change_touches_only_its_own_list_and_replicas_agree_however_they_merge() {
    for seed in 0..8 {
        let (mut random, directory) =
            (fastrand::Rng::with_seed(seed), tempfile::tempdir_in("/dev/shm").unwrap());
        let [local, replicas @ ..] = ["local", "a", "b"].map(|name| Store::new(directory.path().join(name)));
        let mut history = vec![Content::new()];
        for step in 1..30 {
            let (now, mut content) = (NOW + step as i64, history[step - 1].clone());
            let name = if step == 1 { None } else { random.choice([None, Some("x"), Some("y")]).unwrap() };
            let (list, kind) = (
                name.map(|name| name.parse::<ListName>().unwrap()),
                if step == 1 { 0 } else { random.u8(..4) },
            );
            let proposal = if kind == 3 && content.contains_key(&list) {
                let target = random.usize(1..step);
                match (&list, history[target].get(&list)) {
                    (None, _) => content.clone_from(&history[target]),
                    (_, Some(rows)) => drop(content.insert(list.clone(), rows.clone())),
                    (_, None) => drop(content.remove(&list)),
                }
                let undo = Undo { generation: Some(target as u64), list: list.clone() };
                local.rollback(undo.clone(), now, Options::default()).unwrap();
                replicas[0].propose_rollback(undo, now)
            } else {
                let (rows, mut csv) =
                    (content.entry(list.clone()).or_default(), "number,rn,action\n".to_owned());
                rows.retain(|_, _| kind != 0);
                for number in (447_700_900_000..447_700_900_008).filter(|_| random.bool()).collect::<Vec<_>>()
                {
                    let rn = random.choice([Some(""), Some("1"), Some("2"), None]).unwrap();
                    csv += &rn.map_or(format!("+{number},,delete\n"), |rn| format!("+{number},{rn},\n"));
                    rows.remove(&number);
                    rows.extend(rn.map(|rn| (number, rn.to_owned())));
                }
                let ([own, proposed], options) = (
                    [&local, &replicas[0]].map(|store| changes_to(store, name, &csv, now)),
                    Options { force: true, ..Options::default() },
                );
                if kind == 0 { local.build(own, options) } else { local.apply(own, options) }.unwrap();
                if kind == 0 {
                    replicas[0].propose_table(proposed, true)
                } else {
                    replicas[0].propose_delta(proposed, None)
                }
            };
            let proposal = proposal.unwrap();
            for replica in &replicas {
                replica.create_directories().unwrap();
                let position = Position { sequence: step as u64, id: step as u64 };
                let place = Place { position, lineage: None, past: &[], undoes_changes: false };
                assert!(
                    replica
                        .adopt(proposal.clone(), place, proposal.heading.follows, &Options::default())
                        .unwrap()
                );
            }
            for store in [&local, &replicas[0], &replicas[1]] {
                let merged =
                    random.bool().then(|| store.prepare_merge_of(list.as_ref(), now).unwrap()).flatten();
                assert!(merged.is_none_or(|merged| store.finish_merge(merged).unwrap()));
                assert_eq!(content_of(store, now), content, "seed {seed}, step {step}");
            }
            let [a, b] = replicas
                .each_ref()
                .map(|store| Digester::default().digest(&store.current(Verification::Checksums).unwrap()));
            assert_eq!(a, b, "seed {seed}, step {step}");
            history.push(content);
        }
    }
}
