//! The fuzzers' checks, on their seeds and on quick seeded changes to those.

#[allow(dead_code)]
#[path = "../../fuzz/src/lib.rs"]
mod fuzzers;

#[test]
fn every_parser_holds_on_its_seeds_and_on_damaged_copies() {
    let mut random = fastrand::Rng::with_seed(8);
    for target in fuzzers::TARGETS {
        let seeds = (target.seeds)();
        seeds.iter().for_each(|seed| (target.run)(seed));
        for _ in 0..1000 {
            let mut input = random.choice(&seeds).unwrap().clone();
            for _ in 0..random.usize(1..4) {
                let (at, from) = (random.usize(..input.len()), random.usize(..input.len()));
                match random.u8(..3) {
                    0 => input[at] = random.u8(..),
                    1 => input.insert(at, input[from]),
                    _ => _ = input.remove(at),
                }
            }
            let run = std::panic::catch_unwind(|| (target.run)(&input));
            assert!(run.is_ok(), "{} fails on {}", target.name, input.escape_ascii());
        }
    }
}
