//! Seeded publishes from any node, among kills, wipes, partitions and blank nodes. Each change adds a row of its
//! own, and no node may lose one that a forced publish has not given up.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::support::nats::{Nats, Node};
use crate::support::relay::Relay;
use crate::support::router::Router;
use crate::support::wait_for;

type Rows = BTreeSet<String>;

struct Member<'a> {
    node: &'a Node,
    relays: &'a [Relay],
    router: Option<Router<'a>>,
    held: Rows,
}

impl Member<'_> {
    fn rows(&self) -> Rows {
        let ran = self.node.run("dump", "");
        assert!(ran.code == Some(0) || ran.stderr.contains("no table"), "{ran:?}");
        ran.stdout
            .lines()
            .filter_map(|line| Some(line.get(..13)?.to_owned()))
            .filter(|it| it.starts_with('+'))
            .collect()
    }

    fn set_cut(&self, is_cut: bool) {
        self.relays.iter().for_each(|relay| relay.set_cut(is_cut));
    }
}

#[derive(Default)]
struct Model {
    acknowledged: Rows,
    forfeited: Rows,
    refusals: usize,
}

impl Model {
    fn publish(&mut self, member: &Member, flags: &str, new: Option<String>) {
        let kept = if flags.contains("--full") { member.rows() } else { Rows::new() };
        let csv = kept.iter().chain(&new).fold("number,rn\n".to_owned(), |csv, number| csv + number + ",1\n");
        let ran = member.node.run(&format!("fleet publish {flags}"), if new.is_some() { &csv } else { "" });
        eprintln!("  publish {flags}: {}{}", ran.stdout, ran.stderr);
        if ran.code != Some(0) {
            self.refusals += 1;
            return;
        }
        self.acknowledged.extend(new);
        if flags.contains("--force") {
            self.forfeited.extend(self.acknowledged.difference(&member.rows()).cloned());
        }
    }

    fn check(&self, members: &mut [Member], seed: u64) {
        for member in members {
            let rows = member.rows();
            let lost: Vec<_> =
                member.held.difference(&rows).filter(|row| !self.forfeited.contains(*row)).collect();
            assert!(lost.is_empty(), "seed {seed}: a node has lost {lost:?}");
            member.held = rows;
        }
    }
}

fn run(seed: u64, servers: usize, steps: usize) {
    let (mut random, mut nats, mut model) = (Rng::with_seed(seed), Nats::start(servers), Model::default());
    let relays = [(); 3].map(|()| nats.addresses.iter().map(|&server| Relay::to(server)).collect::<Vec<_>>());
    let nodes = [0, 1, 2].map(|at| {
        let servers: Vec<String> =
            relays[at].iter().map(|relay| format!("nats://{}", relay.address)).collect();
        Node::new(&format!("[fleet]\nservers = {servers:?}\nnode = 'n{at}'\nsnapshot_every = 2"))
    });
    let mut members = [0, 1, 2].map(|at| Member {
        node: &nodes[at],
        relays: &relays[at],
        router: Some(nodes[at].serve()),
        held: Rows::new(),
    });
    let number = |step: usize| Some(format!("+44207946{step:04}"));
    model.publish(&members[0], "--full -", number(0));
    let mut is_wiped = false;
    for step in 1..=steps {
        let (at, choice) = (random.usize(..3), random.usize(..20));
        eprintln!("step {step}: node {at}, choice {choice}");
        let others: Rows =
            (0..3).filter(|&other| other != at).flat_map(|other| members[other].held.clone()).collect();
        let member = &mut members[at];
        match choice {
            0..=2 => member.router = member.router.take().map_or_else(|| Some(member.node.serve()), |_| None),
            3..=4 => member.set_cut(!member.relays[0].is_cut()),
            5..=6 => {
                nats.wipe();
                is_wiped = true;
            }
            7 => {
                let server = random.usize(..servers);
                nats.servers[server] = None;
                nats.revive(server);
            }
            // The last copy of a row is not for this test to destroy.
            8 if member.held.is_subset(&others) => {
                (member.router, member.held) = (None, Rows::new());
                let _ = std::fs::remove_dir_all(member.node.site.path("data"));
            }
            _ if member.relays[0].is_cut() => member.set_cut(false),
            9 => model.publish(member, "--current --force", None),
            // In a log that is in use, a whole table rightly replaces what came before it.
            10..=12 if is_wiped => model.publish(member, "--full -", number(step)),
            _ if is_wiped || choice == 10 => model.publish(member, "--current", None),
            _ => model.publish(member, "-", number(step)),
        }
        if is_wiped && choice > 8 && !member.relays[0].is_cut() {
            is_wiped = !member.node.run("fleet status", "").stdout.contains("the latest generation");
        }
        model.check(&mut members, seed);
    }

    for member in &mut members {
        member.set_cut(false);
        member.router.get_or_insert_with(|| member.node.serve());
    }
    // Each node comes to have every row that is owed, or else some node says that the fleet is split.
    let owed: Rows = model.acknowledged.difference(&model.forfeited).cloned().collect();
    wait_for("the fleet to settle", || {
        model.check(&mut members, seed);
        let is_split = |member: &Member| {
            member.router.as_ref().unwrap().status()["alarms"]["fleet_diverged"].is_string()
        };
        (members.iter().all(|member| owed.is_subset(&member.held)) || members.iter().any(is_split))
            .then_some(())
    });
    let held: Rows = members.iter().flat_map(|member| member.held.clone()).collect();
    assert!(owed.is_subset(&held), "seed {seed}: no node has {:?}", owed.difference(&held));
    let last = members[random.usize(..3)].node.publish("--full --force -", "number\n+442079469999\n");
    members.iter().for_each(|member| wait_for("the last table", || (member.rows().len() == 1).then_some(())));
    nodes[0].wait_until_level(3, last["generation"].as_u64().unwrap());
    println!(
        "seed {seed}: {} acknowledged, {} refused, {} forfeited",
        model.acknowledged.len(),
        model.refusals,
        model.forfeited.len()
    );
}

#[test]
fn no_acknowledged_change_is_lost_unless_a_publish_was_forced() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let servers = setting("PORTWAY_FLEET_SERVERS", 1) as usize;
    std::thread::scope(|scope| {
        for seed in 1..=setting("PORTWAY_FLEET_SEEDS", 1) {
            scope.spawn(move || run(seed, servers, 40));
        }
    });
}
