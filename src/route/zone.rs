//! The settings of the ENUM zone.

use crate::dns::DomainName;

#[derive(Debug)]
pub struct Zone {
    pub name: DomainName,
    /// At least one; the first is the SOA's primary.
    pub name_servers: Vec<DomainName>,
    pub ttl_seconds: u32,
    /// In order of preference.
    pub services: Vec<Enumservice>,
    /// The host of every `sip:` URI, in place of the routes' peers.
    pub sip_host: Option<super::Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
pub enum Enumservice {
    #[serde(rename = "pstn:tel")]
    PstnTel,
    #[serde(rename = "pstn:sip")]
    PstnSip,
    /// RFC 3764, which is all that some clients know.
    #[serde(rename = "sip")]
    Sip,
}

impl Enumservice {
    pub fn spelling(self) -> &'static str {
        match self {
            Self::PstnTel => "E2U+pstn:tel",
            Self::PstnSip => "E2U+pstn:sip",
            Self::Sip => "E2U+sip",
        }
    }
}

impl std::fmt::Display for Enumservice {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.spelling())
    }
}
