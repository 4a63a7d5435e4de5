//! The snapshot and the store against plain models.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use fastrand::Rng;
use portway::number::Number;
use portway::snapshot::{Pattern, Query, Record, Snapshot, Table, Writer};
use portway::store::{Merged, Options, Store, Verification};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::engine::{NOW, changes};

fn cases(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn number(value: u64) -> Number {
    Number::from_digits(value.to_string().as_bytes()).unwrap()
}

fn snapshot_bytes(entries: &BTreeMap<Pattern, Vec<u8>>) -> Vec<u8> {
    let mut file = std::io::Cursor::new(Vec::new());
    let mut writer = Writer::new(&mut file).unwrap();
    entries.iter().for_each(|(pattern, cell)| writer.push(*pattern, cell).unwrap());
    writer.finish().unwrap();
    file.into_inner()
}

fn map(bytes: &[u8]) -> Result<Snapshot, portway::snapshot::SnapshotError> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    Snapshot::map(&file)
}

/// Clusters of numbers from very sparse to full, with few answers or many, and some prefixes and ranges.
fn random_entries(random: &mut Rng, largest_cluster: u64) -> BTreeMap<Pattern, Vec<u8>> {
    let answers = [1, 2, 500, 1_000_000][random.usize(..4)];
    let mut entries = BTreeMap::new();
    for _ in 0..random.usize(..6) {
        let start = random.u64(1..10u64.pow(random.clone().u32(1..15)));
        let (span, one_in) = (random.u64(1..largest_cluster), [1, 4, 15, 17, 3000][random.usize(..5)]);
        for value in start..start + span {
            if random.u64(..one_in) > 0 {
                continue;
            }
            let pattern = match random.u32(..200) {
                0 => Pattern::prefix(&number(value / 10u64.pow(random.u32(..4)) + 1)),
                1 => Pattern::range(&number(value), &number(value + random.u64(1..1000)))
                    .unwrap_or(Pattern::number(&number(value))),
                _ => Pattern::number(&number(value)),
            };
            let mut cell = Vec::new();
            Record { rn: random.u32(..answers).to_string().as_bytes(), ..Record::default() }
                .encode(&mut cell);
            entries.insert(pattern, cell);
        }
    }
    entries
}

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn a_snapshot_holds_what_a_map_holds(seed: u64) {
        let entries = random_entries(&mut Rng::with_seed(seed), 150_000);
        let snapshot = map(&snapshot_bytes(&entries)).unwrap();
        snapshot.verify().unwrap();
        prop_assert!(snapshot.entries().eq(entries.iter().map(|(pattern, cell)| (*pattern, &cell[..]))));
        for pattern in entries.keys() {
            for neighbour in [pattern.key - 1, pattern.key + 1, pattern.key + 65_536].map(Pattern::from_key) {
                prop_assert_eq!(snapshot.get(neighbour), entries.get(&neighbour).map(|cell| &cell[..]));
            }
        }
    }

    #[test]
    fn any_damage_is_refused_and_crashes_nothing(seed: u64) {
        let mut random = Rng::with_seed(seed);
        let entries = random_entries(&mut random, 20_000);
        let sound = snapshot_bytes(&entries);
        for _ in 0..40 {
            let mut bytes = sound.clone();
            match random.u8(..4) {
                0 => bytes.truncate(random.usize(..sound.len())),
                1 => bytes[random.usize(..128)] ^= 1 << random.u8(..8),
                _ => (0..random.usize(1..200)).for_each(|_| bytes[random.usize(128..sound.len())] = random.u8(..)),
            }
            let Ok(snapshot) = map(&bytes) else { continue };
            prop_assert_eq!(snapshot.verify().is_ok(), bytes == sound);
            // Even unchecked, it may only give wrong answers.
            let table = Table { base: Arc::new(snapshot), overlay: None };
            table.entries().take(100_000).for_each(|(pattern, _)| drop(pattern.to_string()));
            for number in entries.keys().step_by(50).filter_map(Pattern::first) {
                table.lookup(&Query { number, now: 0, tenant: &[], caller: None });
            }
        }
    }
}

#[test]
fn rns_that_end_in_the_subscribers_digits_cost_no_more_than_one_rn() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::new(directory.path());
    let rows: String = (0..100_000)
        .map(|n| {
            format!("+4478{:08},+4479918{:08},2001-01-01T00:{:02}:{:02}\n", 4 * n, 4 * n, n / 60 % 60, n % 60)
        })
        .collect();
    store.build(changes(&store, &format!("number,rn,valid_from\n{rows}"), NOW), Options::default()).unwrap();
    assert!(store.current(Verification::Entries).unwrap().table.base.file_bytes() < 100_000);
}

/// Numbers are 4400 to 4439, so that rows collide often.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    first: u64,
    last: u64,
    is_prefix: bool,
    tenant: &'static str,
    caller: &'static str,
}

#[derive(Clone, Debug, PartialEq)]
struct Row {
    rn: u32,
    target: &'static str,
    until: Option<i64>,
}

/// A key's one current row, and its scheduled changes; `None` is a delete.
#[derive(Clone, Debug, Default, PartialEq)]
struct State {
    current: Option<Row>,
    scheduled: BTreeMap<i64, Option<Row>>,
}

#[derive(Clone, Debug, Default)]
struct Model(BTreeMap<Key, State>);

struct Line {
    key: Key,
    action: &'static str,
    from: Option<i64>,
    row: Row,
}

impl Line {
    fn random(random: &mut Rng, now: i64) -> Self {
        let first = random.u64(4400..4440);
        let (first, last, is_prefix) = match random.u8(..8) {
            0 => (4400, 4499, true),
            1 => (first / 10 * 10, first / 10 * 10 + 9, true),
            2 => (first, first, true),
            3 | 4 => (first / 5 * 5, first / 5 * 5 + [4, 9][random.usize(..2)], false),
            _ => (first, first, false),
        };
        let (tenant, caller) =
            (["", "", "", "t"][random.usize(..4)], ["", "", "", "", "+1", "+12"][random.usize(..6)]);
        let from = [None, None, Some(now - 30 * 86_400), Some(now - 5), Some(now + 10), Some(now + 20)]
            [random.usize(..6)];
        let until = (random.u8(..4) == 0).then(|| from.unwrap_or(now - 10) + [5, 15, 40][random.usize(..3)]);
        let row =
            Row { rn: random.u32(1..5), target: ["", "", "", "", "!", "+99"][random.usize(..6)], until };
        let action = ["set", "set", "set", "set", "delete", "cancel"][random.usize(..6)];
        Self { key: Key { first, last, is_prefix, tenant, caller }, action, from, row }
    }

    fn csv(&self) -> String {
        let Key { first, last, is_prefix, tenant, caller } = &self.key;
        let number = if *is_prefix {
            format!("+{}*,", first / (last - first + 1))
        } else {
            format!("+{first},+{last}")
        };
        let time = |time: Option<i64>| {
            time.map_or(String::new(), |time| jiff::Timestamp::from_second(time).unwrap().to_string())
        };
        format!(
            "{number},{tenant},{caller},{},{},{},{},{}\n",
            self.action,
            self.row.rn,
            self.row.target,
            time(self.from),
            time(self.row.until)
        )
    }
}

impl Model {
    fn advance(&mut self, now: i64) {
        for state in self.0.values_mut() {
            while let Some(due) = state.scheduled.first_entry().filter(|entry| *entry.key() <= now) {
                state.current = due.remove();
            }
            state.current.take_if(|row| row.until.is_some_and(|until| until <= now));
            while state.current.is_none()
                && state
                    .scheduled
                    .first_entry()
                    .filter(|entry| entry.get().is_none())
                    .map(|entry| entry.remove())
                    .is_some()
            {}
        }
        self.0.retain(|_, state| *state != State::default());
    }

    fn apply(&mut self, mut lines: Vec<Line>, now: i64) {
        self.advance(now);
        lines.sort_by_key(|line| line.from);
        for Line { key, action, from, row } in lines {
            let state = self.0.entry(key).or_default();
            let row = (action == "set").then_some(row);
            match from.filter(|&from| from > now) {
                _ if action == "cancel" => state.scheduled.clear(),
                Some(from) => drop(state.scheduled.insert(from, row)),
                None => state.current = row,
            }
        }
        self.advance(now);
    }

    /// The winning row's RN, and whether the number is barred.
    fn answer(&self, number: u64, tenant: &str, caller: &str) -> (Option<u32>, bool) {
        let applies = |key: &Key| {
            (key.first..=key.last).contains(&number)
                && ["", tenant].contains(&key.tenant)
                && caller.starts_with(key.caller)
        };
        let mut matching: Vec<_> = self
            .0
            .iter()
            .filter(|(key, _)| applies(key))
            .filter_map(|(key, state)| Some((key, state.current.as_ref()?)))
            .collect();
        matching.sort_by_key(|(key, _)| {
            (
                key.last - key.first,
                key.tenant.is_empty(),
                9 - key.caller.len(),
                key.is_prefix,
                9999 - key.first,
            )
        });
        let first_target = matching.iter().map(|(_, row)| row.target).find(|target| !target.is_empty());
        (matching.first().map(|(_, row)| row.rn), first_target == Some("!"))
    }

    #[track_caller]
    fn check(&self, table: &Table, now: i64) {
        let mut model = self.clone();
        model.advance(now);
        for (value, (tenant, caller)) in (4400..4445)
            .flat_map(|value| [("", "+3"), ("t", "+13"), ("", "+123"), ("t", "+123")].map(|who| (value, who)))
        {
            let found = table.lookup(&Query {
                number: number(value),
                now,
                tenant: tenant.as_bytes(),
                caller: Number::from_global(caller),
            });
            let rn = found.best.map(|hit| std::str::from_utf8(hit.record.rn).unwrap().parse().unwrap());
            assert_eq!(
                (rn, found.barred),
                model.answer(value, tenant, caller),
                "{value} for {tenant:?} from {caller} at {now}"
            );
        }
    }
}

proptest! {
    #![proptest_config(cases(40))]

    #[test]
    fn deltas_merges_rollbacks_and_time_agree_with_a_plain_model(seed: u64) {
        let (mut random, directory) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let store = Store::new(directory.path());
        let mut now = NOW;
        // Each generation's content, with the generations that plain rollbacks would go back through.
        let mut generations: Vec<(Model, Vec<usize>)> = Vec::new();
        let mut merge: Option<Merged> = None;
        for _ in 0..40 {
            let (mut model, mut undo) = generations.last().cloned().unwrap_or_default();
            match if generations.is_empty() { 0 } else { random.u8(..12) } {
                step @ ..6 => {
                    let lines: Vec<Line> = (0..random.usize(1..25)).map(|_| Line::random(&mut random, now)).collect();
                    let csv: String = lines.iter().map(Line::csv).collect();
                    let rows = changes(&store, &format!("number,last,tenant,caller,action,rn,target,valid_from,valid_until\n{csv}"), now);
                    let options = Options { force: true, keep_generations: Some(100), ..Options::default() };
                    model.advance(now);
                    let before = model.clone();
                    let commit = if step == 0 {
                        model = Model::default();
                        store.build(rows, options)
                    } else {
                        store.apply(rows, options)
                    };
                    model.apply(lines, now);
                    let only_in = |one: &Model, other: &Model| one.0.keys().filter(|key| !other.0.contains_key(key)).count() as u64;
                    let counts = commit.unwrap().event.counts;
                    prop_assert_eq!((counts.added, counts.removed), (only_in(&model, &before), only_in(&before, &model)));
                    undo.extend(generations.len().checked_sub(1));
                    generations.push((model, undo));
                }
                6 => {
                    prop_assert_eq!(store.rollback(None, now, Options::default()).is_ok(), !undo.is_empty());
                    generations.extend(undo.last().map(|&target| generations[target].clone()));
                }
                7 => {
                    let target = random.usize(..generations.len());
                    store.rollback(Some(target as u64 + 1), now, Options::default()).unwrap();
                    generations.push(generations[target].clone());
                }
                // The two halves of a merge are separate steps, so that anything can happen between them.
                8 | 9 => match merge.take() {
                    Some(prepared) => drop(store.finish_merge(prepared).unwrap()),
                    None => merge = store.prepare_merge(now).unwrap(),
                },
                _ => now += [1, 5, 10, 8 * 86_400][random.usize(..4)],
            }
            let current = store.current(Verification::Entries).unwrap();
            prop_assert_eq!(current.number(), generations.len() as u64);
            for later in [0, 10, 25, 100] {
                generations.last().unwrap().0.check(&current.table, now + later);
            }
            let stored: std::collections::BTreeSet<_> =
                current.table.entries().flat_map(|(pattern, cell)| portway::snapshot::Records(cell).filter(|record| !record.is_past()).map(move |record| (pattern, record.scope()))).collect();
            prop_assert_eq!(current.manifest.census.rows, stored.len() as u64);
        }
    }
}
