//! A country's networks and interconnects, in the combinations that the standards describe, and their configurations.

use std::collections::BTreeMap;

use fastrand::Rng;

pub const WINDOW: i64 = 3600;
pub const NUMBERS_PER_RANGE: usize = 3;

/// Each with whether it keeps both the RN and a bare `npdi`.
const DIALECTS: [(&str, bool); 7] = [
    ("", true),
    (
        "ported = '{number};rn={rn};npdi=yes'\nnot_ported = '{number};npdi=yes'\nnumber_form = 'cc'\nrn_form = 'cc'",
        true,
    ),
    ("number_form = 'national'\nrn_form = 'national'", true),
    ("not_ported = '{number};npdi;rn={number}'", true),
    ("ported = '{number};lrn={rn}'\nnot_ported = '{number};lrn={number}'", true),
    (
        "ported = '{rn}{number}'\nnot_ported = '{number}'\nnumber_form = 'national'\nrn_form = 'national'",
        false,
    ),
    ("ported = '{number};npdi'", false),
];

/// Where a network learns of other networks' ports.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Data {
    WholeTable,
    /// It has rows only for its own range, and for what it has imported. A careful one keeps those after they leave.
    OwnRows,
    /// It asks a remote source. Its rows say only what it hosts, as an HSS would.
    Remote,
}

#[derive(Debug)]
pub struct Network {
    pub mode: &'static str,
    pub data: Data,
    /// The query policy for its own subscribers' calls, and for other networks'.
    originating: &'static str,
    terminating: &'static str,
    /// Its table has rows for numbers that it no longer serves; otherwise only its core knows.
    pub lists_vacant_numbers: bool,
    has_global_rows: bool,
}

/// One direction of an interconnect.
#[derive(Clone, Copy, Debug)]
struct Link {
    dialect: usize,
    is_trusted: bool,
}

#[derive(Debug)]
pub struct Layout {
    pub networks: Vec<Network>,
    links: BTreeMap<(usize, usize), Link>,
    /// Its RNs end in the subscriber's own digits, as British mobile ones do.
    has_long_rns: bool,
    redirect_code: u16,
}

pub fn number(number: usize) -> String {
    format!("+4416329{}000{}", number / NUMBERS_PER_RANGE, number % NUMBERS_PER_RANGE)
}

pub fn router_address(network: usize) -> String {
    format!("127.0.1.{}:5060", network + 1)
}

pub fn core_address(network: usize) -> String {
    format!("127.0.2.{}:5060", network + 1)
}

impl Network {
    fn random(random: &mut Rng, uses_380: bool, redirects_ported: bool) -> Self {
        let (originating, terminating) = match random.u8(..6) {
            // Whoever may get a 380 must be able to dip.
            0..3 if uses_380 => ("on_release", "never"),
            3 if !uses_380 => ("own_ranges", "own_ranges"),
            2 | 4 => ("on_release", "on_release"),
            _ => ("always", "always"),
        };
        let mode = match random.u8(..4) {
            0 if !uses_380 || originating == "always" => "redirect",
            1 | 2 if redirects_ported => "redirect_ported",
            _ => "proxy",
        };
        let data = match random.u8(..4) {
            0 => Data::Remote,
            1 | 2 if originating == "own_ranges" => Data::OwnRows,
            _ => Data::WholeTable,
        };
        Self {
            mode,
            data,
            originating,
            terminating,
            lists_vacant_numbers: random.bool(),
            has_global_rows: random.bool(),
        }
    }
}

impl Layout {
    pub fn random(random: &mut Rng) -> Self {
        let (count, uses_380, redirects_ported) =
            (random.usize(4..=8), random.u8(..4) == 0, random.u8(..3) == 0);
        let mut networks: Vec<Network> =
            (0..count).map(|_| Network::random(random, uses_380, redirects_ported)).collect();
        let mut pairs: Vec<(usize, usize)> = (1..count).map(|at| (at, random.usize(..at))).collect();
        pairs.extend((0..random.usize(..2 * count)).map(|_| (random.usize(..count), random.usize(..count))));
        // A Contact is read by another network than it was written for, so redirects need one national dialect, and trust.
        let national = random.usize(..5);
        let has_lossy_links = !redirects_ported && random.bool();
        let mut links = BTreeMap::new();
        for (from, to) in pairs
            .into_iter()
            .filter(|(one, other)| one != other)
            .flat_map(|(one, other)| [(one, other), (other, one)])
        {
            let link = match (redirects_ported, has_lossy_links) {
                (true, _) => Link { dialect: national, is_trusted: true },
                (_, true) => Link { dialect: random.usize(..DIALECTS.len()), is_trusted: random.u8(..6) > 0 },
                _ => Link { dialect: random.usize(..5), is_trusted: true },
            };
            if link.loses_marks() && networks[to].data == Data::OwnRows {
                networks[to].data = Data::WholeTable;
            }
            links.insert((from, to), link);
        }
        Self { networks, links, has_long_rns: random.bool(), redirect_code: random.u16(301..=302) }
    }

    /// A network that dips a call a second time, or in answer to a 380, has the last word, so no window covers for it.
    pub fn must_be_up_to_date(&self, network: usize) -> bool {
        let gets_380 = self.networks[network].originating == "on_release"
            && self.networks.iter().any(|other| other.terminating == "never");
        gets_380 || self.links.iter().any(|(&(_, to), link)| to == network && link.loses_marks())
    }

    /// The RN of `server`, as `network`'s table spells it.
    pub fn rn(&self, network: usize, server: usize, number: usize) -> String {
        let ending = if self.has_long_rns { &self::number(number)[4..] } else { "00" };
        self.rn_prefix(server, self.networks[network].has_global_rows) + ending
    }

    fn rn_prefix(&self, network: usize, is_global: bool) -> String {
        format!("{}5{network}0", if is_global { "+44" } else { "" })
    }

    pub fn config(&self, at: usize, random: &mut Rng) -> String {
        let Network { mode, data, originating, terminating, .. } = self.networks[at];
        let range = |network: usize| format!("+4416329{network}");
        let mut text = format!(
            "[network]\ncountry = 'GB'\nrn = ['{}']\nranges = ['{}']\nporting_window = '{WINDOW}s'\nquery = '{terminating}'\n{}\n\
             [sip]\nlisten = ['udp:{}']\nmode = '{mode}'\nredirect_code = {}\n\
             [[peer]]\nname = 'core'\nfrom = ['{core}']\nto = ['udp:{core}']\nquery = '{originating}'\ndialect = 'd0'\nmode = '{}'\nlarge_over_udp = true\n\
             [[route]]\nown = true\nvia = ['core']\n",
            self.rn_prefix(at, random.bool()),
            range(at),
            if terminating == "never" { "release_code = 380" } else { "" },
            router_address(at),
            self.redirect_code,
            mode.replace("redirect_ported", "proxy"),
            core = core_address(at),
        );
        for (index, (keys, _)) in DIALECTS.iter().enumerate() {
            text += &format!("[dialect.d{index}]\n{keys}\n");
        }
        let shape = if self.has_long_rns { "5xxxxxxxxxxx" } else { "5xxxx" };
        let neighbours: Vec<usize> = self.neighbours(at).collect();
        for &other in &neighbours {
            let (inward, outward, address) =
                (self.links[&(other, at)], self.links[&(at, other)], router_address(other));
            // Where the RN does not cross, the next network must dip (3GPP TS 23.066 clause 5).
            let query = if inward.loses_marks() { "query = 'always'" } else { "" };
            text += &format!(
                "[[peer]]\nname = 'n{other}'\nfrom = ['{address}']\nto = ['udp:{address}']\ntrusted = {}\ndialect = 'd{}'\nreads = 'd{}'\n\
                 rn_prefixes = ['{shape}', '0{shape}']\nlarge_over_udp = true\n{query}\n",
                inward.is_trusted, outward.dialect, inward.dialect
            );
        }
        let last_resort = random.choice(&neighbours).copied().filter(|_| random.bool());
        text.extend(last_resort.map(|other| format!("[[route]]\ndefault = true\nvia = ['n{other}']\n")));
        for other in (0..self.networks.len()).filter(|&other| other != at) {
            let via = self.next_hop(at, other);
            for selector in [
                format!("rn = '{}'", self.rn_prefix(other, random.bool())),
                format!("number = '{}'", range(other)),
            ] {
                if Some(via) != last_resort || random.bool() {
                    text += &format!("[[route]]\n{selector}\nvia = ['n{via}']\n");
                }
            }
        }
        if data == Data::Remote {
            text += "[[dip]]\nprefixes = ['+44']\n[[dip.source]]\nenum = '127.0.0.9'\n";
        }
        text
    }

    fn neighbours(&self, network: usize) -> impl Iterator<Item = usize> {
        self.links.keys().filter(move |(from, _)| *from == network).map(|(_, to)| *to)
    }

    /// On a shortest path.
    fn next_hop(&self, from: usize, to: usize) -> usize {
        let mut nearest_first = vec![to];
        for at in 0..self.networks.len() {
            let further: Vec<usize> =
                self.neighbours(nearest_first[at]).filter(|next| !nearest_first.contains(next)).collect();
            nearest_first.extend(further);
        }
        nearest_first.into_iter().find(|&next| self.links.contains_key(&(from, next))).unwrap()
    }
}

impl Link {
    fn loses_marks(&self) -> bool {
        !self.is_trusted || !DIALECTS[self.dialect].1
    }
}
