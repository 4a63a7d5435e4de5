//! Who truly serves each number, and how much of that each network has heard.

use fastrand::Rng;

use super::layout::{self, Data, Layout, NUMBERS_PER_RANGE, WINDOW};

const HEADER: &str = "number,rn,hosted,action\n+448000000000,1,,\n";

#[derive(Clone, Copy, Debug)]
pub struct Service {
    /// `None` for a number that has ceased, and gone back to its range.
    pub server: Option<usize>,
    since: i64,
}

pub struct Truth {
    /// Every version of each number, oldest first.
    histories: Vec<Vec<Service>>,
    moved: Vec<usize>,
}

fn holder_of(number: usize) -> usize {
    number / NUMBERS_PER_RANGE
}

impl Truth {
    pub fn new(networks: usize) -> Self {
        let first = |number| vec![Service { server: Some(holder_of(number)), since: 0 }];
        Self { histories: (0..networks * NUMBERS_PER_RANGE).map(first).collect(), moved: Vec::new() }
    }

    pub fn history(&self, number: usize) -> &[Service] {
        &self.histories[number]
    }

    pub fn current(&self, number: usize) -> Service {
        *self.histories[number].last().unwrap()
    }

    pub fn lately_moved(&self) -> &[usize] {
        &self.moved[self.moved.len().saturating_sub(8)..]
    }

    /// A number ports, ports again, returns, ceases or is given out again. It moves at most twice in a window.
    pub fn move_a_number(&mut self, now: i64, random: &mut Rng) {
        let any = random.usize(..self.histories.len());
        let number = random.choice(self.lately_moved()).filter(|_| random.bool()).map_or(any, |moved| *moved);
        let Service { server: donor, since } = self.current(number);
        let server = match random.u8(..6) {
            _ if donor.is_none() => Some(holder_of(number)),
            0 => None,
            1 => Some(holder_of(number)),
            _ => Some(random.usize(..self.histories.len() / NUMBERS_PER_RANGE)),
        };
        if server != donor && now - since > WINDOW / 2 {
            self.histories[number].push(Service { server, since: now });
            self.moved.push(number);
        }
    }
}

pub struct Copy {
    network: usize,
    lag: i64,
    knows_its_own_ports: bool,
    /// The version of each number that it has.
    versions: Vec<usize>,
}

impl Copy {
    pub fn new(truth: &Truth, network: usize, lag: i64, knows_its_own_ports: bool) -> Self {
        Self { network, lag, knows_its_own_ports, versions: vec![0; truth.histories.len()] }
    }

    pub fn version_of(&self, number: usize) -> usize {
        self.versions[number]
    }

    pub fn is_current(&self, truth: &Truth, number: usize) -> bool {
        self.versions[number] + 1 == truth.histories[number].len()
    }

    /// The RN that the common database has, as far as this network has heard.
    pub fn rn(&self, layout: &Layout, truth: &Truth, number: usize) -> Option<String> {
        let server = truth.histories[number][self.versions[number]].server;
        server
            .filter(|&server| server != holder_of(number))
            .map(|server| layout.rn(self.network, server, number))
    }

    /// Returns the delta, unless no row has changed.
    pub fn catch_up(&mut self, layout: &Layout, truth: &Truth, now: i64) -> Option<String> {
        let mut delta = String::new();
        for (number, history) in truth.histories.iter().enumerate() {
            let is_at_us =
                |version: usize| history[version].server.unwrap_or(holder_of(number)) == self.network;
            let has_heard = |&version: &usize| {
                history[version].since <= now - self.lag
                    || self.knows_its_own_ports && (is_at_us(version) || is_at_us(version.saturating_sub(1)))
            };
            let (before, newest) =
                (self.row(layout, truth, number), (0..history.len()).rfind(has_heard).unwrap());
            self.versions[number] = newest;
            match self.row(layout, truth, number) {
                after if after == before => {}
                Some(row) => delta += &row,
                None => delta += &format!("{},,,delete\n", layout::number(number)),
            }
        }
        (!delta.is_empty()).then(|| HEADER.to_owned() + &delta)
    }

    pub fn table(&self, layout: &Layout, truth: &Truth) -> String {
        (0..self.versions.len())
            .filter_map(|number| self.row(layout, truth, number))
            .fold(HEADER.to_owned(), |table, row| table + &row)
    }

    fn row(&self, layout: &Layout, truth: &Truth, number: usize) -> Option<String> {
        let (network, server) =
            (&layout.networks[self.network], truth.histories[number][self.versions[number]].server);
        let (is_holder, is_server) = (holder_of(number) == self.network, server == Some(self.network));
        let earlier = &truth.histories[number][..self.versions[number]];
        let is_informed_donor =
            self.knows_its_own_ports && earlier.iter().any(|service| service.server == Some(self.network));
        let columns = match (network.data, self.rn(layout, truth, number)) {
            _ if is_holder && server.is_none() => network.lists_vacant_numbers.then(|| ",no".to_owned()),
            (Data::Remote, _) => {
                (is_holder != is_server).then(|| format!(",{}", if is_server { "yes" } else { "no" }))
            }
            (Data::OwnRows, _) if !is_holder && !is_server && !is_informed_donor => None,
            (_, rn) => rn.map(|rn| rn + ","),
        };
        Some(format!("{},{},\n", layout::number(number), columns?))
    }
}
