//! Every scheme in `examples/`, as real routers between SIPp phones.

#[allow(dead_code)]
#[path = "../../lab/src"]
mod program {
    pub mod capture;
    pub mod costs;
    pub mod ladder;
    pub mod networks;
    pub mod scheme;
}

use program::costs::{self, CALLS, PLAIN_LEG};
use program::networks::Networks;
use program::scheme::Scheme;

use crate::support::{PORTWAY, is_root, project_file};

#[test]
fn each_call_takes_the_path_that_its_scheme_states() {
    if !is_root() {
        return;
    }
    let names = Scheme::names().unwrap();
    for family in ["3gpp/", "etns/", "ims/", "nicc/", "portabilling/", "screening/"] {
        assert!(names.iter().any(|name| name.starts_with(family)), "{names:?}");
    }
    for name in names {
        let scheme = Scheme::load(&name).unwrap();
        let networks = Networks::start(&scheme, PORTWAY.as_ref()).unwrap();
        for step in &scheme.steps {
            let seen = networks.take(step).unwrap();
            assert!(!step.expect.is_empty());
            assert_eq!(seen.path, step.expect, "{name}: {}\n{}", step.about, seen.text);
        }
    }
}

#[test]
fn the_ims_schemes_cost_what_the_papers_formulas_give_for_our_length_of_a_call() {
    if !is_root() {
        return;
    }
    const QUERY: usize = 2;
    let formulas: [fn(usize) -> usize; 4] = [
        |_| CALLS * QUERY,
        |ported| CALLS * QUERY + ported * PLAIN_LEG,
        |ported| ported * (QUERY + PLAIN_LEG),
        |ported| ported * (QUERY + 3),
    ];
    let measured = costs::measure(PORTWAY.as_ref()).unwrap();
    assert_eq!(measured, formulas.map(|formula| (0..=CALLS).map(formula).collect::<Vec<_>>()));
    let manual = std::fs::read_to_string(project_file("docs/schemes.md")).unwrap();
    assert!(
        costs::table(&measured).lines().filter(|line| line.starts_with('|')).all(|row| manual.contains(row))
    );
}
