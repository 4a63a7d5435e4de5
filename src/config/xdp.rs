//! The `[xdp]` table: the interfaces that AF_XDP serves.

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, distinct};
use super::values::text_value;

const MAX_INTERFACES: usize = 16;

text_value!(
    InterfaceName(String) = |text| {
        let is_name = (1..libc::IFNAMSIZ).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'/');
        is_name
            .then(|| text.to_owned())
            .ok_or_else(|| "it cannot be an interface's name; `ip link` lists them".to_owned())
    }
);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct XdpKeys {
    interfaces: Spanned<Vec<InterfaceName>>,
    zero_copy: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct XdpSettings {
    /// Empty if AF_XDP is not configured.
    pub interfaces: Vec<String>,
    pub may_zero_copy: bool,
}

pub fn compile(keys: Option<XdpKeys>) -> Result<XdpSettings, Problem> {
    let Some(keys) = keys else { return Ok(XdpSettings::default()) };
    Ok(XdpSettings {
        interfaces: distinct(&keys.interfaces, "interfaces", 1..=MAX_INTERFACES, |name| name.0.clone())?,
        may_zero_copy: keys.zero_copy.unwrap_or(true),
    })
}
