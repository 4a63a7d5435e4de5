//! Senders and routes for a redirect server, and a check of where it sends calls.

use super::engine::Node;

pub const TRUSTED: &str = "127.0.0.2:5060";

/// An untrusted and a trusted sender, with `keys` added to the first.
pub fn senders(keys: &str) -> String {
    format!(
        "[[peer]]\nname = 'trusted'\nfrom = ['127.0.0.2']\ntrusted = true\n[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\n{keys}\n"
    )
}

/// A peer for each route, named and addressed `udp:NAME`.
pub fn routes(routes: &[(&str, &str)]) -> String {
    let route = |(selector, name): &(&str, &str)| {
        format!("[[peer]]\nname = '{name}'\nto = ['udp:{name}']\n[[route]]\n{selector}\nvia = ['{name}']\n")
    };
    routes.iter().map(route).collect()
}

/// Checks `user part => user@host`, or `=> status`, for calls from `source`.
#[track_caller]
pub fn check(node: &mut Node, source: &str, cases: &[(&str, &str)]) {
    for (user, expected) in cases {
        let gist = node.dip_from(source, &format!("sip:{user}@h"));
        assert_eq!(
            gist.strip_prefix("<sip:").and_then(|rest| rest.strip_suffix(";user=phone>")).unwrap_or(&gist),
            *expected,
            "{user}"
        );
    }
}
