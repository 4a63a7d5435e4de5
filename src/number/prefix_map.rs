//! A longest-prefix table over numbers and codes. `+` is a symbol like any digit,
//! so a global code never matches a local prefix.

const SYMBOLS: usize = 17;

#[derive(Debug)]
struct Node<T> {
    /// Indexes of the child nodes; 0, the root, stands for none.
    children: [u32; SYMBOLS],
    value: Option<T>,
}

#[derive(Debug)]
pub struct PrefixMap<T> {
    /// The root is first, once anything has been inserted.
    nodes: Vec<Node<T>>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self { nodes: Vec::new() }
    }
}

impl<T> PrefixMap<T> {
    /// Stores `value` under the hex digits and `+` of `prefix`, and returns what it replaced.
    pub fn insert(&mut self, prefix: &[u8], value: T) -> Option<T> {
        if self.nodes.is_empty() {
            self.nodes.push(Node { children: [0; SYMBOLS], value: None });
        }
        let mut at = 0;
        for symbol in prefix.iter().copied().filter_map(symbol) {
            if self.nodes[at].children[symbol] == 0 {
                self.nodes[at].children[symbol] = self.nodes.len() as u32;
                self.nodes.push(Node { children: [0; SYMBOLS], value: None });
            }
            at = self.nodes[at].children[symbol] as usize;
        }
        self.nodes[at].value.replace(value)
    }

    #[inline]
    pub fn longest(&self, text: &[u8]) -> Option<&T> {
        self.longest_with_rest(text).map(|(value, _)| value)
    }

    /// With how many symbols of `text` follow the prefix.
    #[inline]
    pub fn longest_with_rest(&self, text: &[u8]) -> Option<(&T, usize)> {
        if self.is_empty() { None } else { self.walk(text) }
    }

    fn walk(&self, text: &[u8]) -> Option<(&T, usize)> {
        let mut node = &self.nodes[0];
        let mut best = node.value.as_ref().map(|value| (value, text.len()));
        for (at, &byte) in text.iter().enumerate() {
            match symbol(byte).map(|symbol| node.children[symbol]) {
                None | Some(0) => break,
                Some(child) => node = &self.nodes[child as usize],
            }
            best = node.value.as_ref().map(|value| (value, text.len() - at - 1)).or(best);
        }
        best
    }

    /// Whether a prefix starts `text`, or `text` starts a prefix.
    pub fn overlaps(&self, text: &[u8]) -> bool {
        let step = |at: usize, &byte: &u8| {
            Some(self.nodes.get(at)?.children[symbol(byte)?] as usize).filter(|&child| child != 0)
        };
        self.matches(text) || text.iter().try_fold(0, step).is_some()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.nodes.iter().filter_map(|node| node.value.as_ref())
    }

    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        self.longest(text).is_some()
    }
}

impl<P: AsRef<[u8]>> FromIterator<P> for PrefixMap<()> {
    fn from_iter<I: IntoIterator<Item = P>>(prefixes: I) -> Self {
        let mut set = Self::default();
        for prefix in prefixes {
            set.insert(prefix.as_ref(), ());
        }
        set
    }
}

fn symbol(byte: u8) -> Option<usize> {
    match byte {
        b'+' => Some(16),
        _ => char::from(byte).to_digit(16).map(|digit| digit as usize),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_wins_and_local_is_not_global() {
        let mut map = PrefixMap::default();
        map.insert(b"+44", "country");
        map.insert(b"+447992", "network");
        map.insert(b"D0", "local");
        assert_eq!(map.longest(b"+447992000"), Some(&"network"));
        assert_eq!(map.longest(b"+44799"), Some(&"country"));
        assert_eq!(map.longest(b"d012"), Some(&"local"));
        assert_eq!(map.longest(b"447992000"), None);
    }
}
