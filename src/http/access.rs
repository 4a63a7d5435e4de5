//! The tokens that the configuration names, and the rate limit of each client address.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::ensure;
use quick_cache::sync::Cache;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::config::{Http, Role};
use crate::remote::read_token;
use crate::route::RateLimit;

/// Too many to guess at any rate that is allowed.
const MIN_TOKEN_BYTES: usize = 16;
const MAX_LIMITED_ADDRESSES: usize = 4096;

#[derive(Default)]
pub struct Access {
    /// Hashed, so that comparing them takes the same time whatever their lengths.
    pub(super) tokens: Vec<([u8; 32], Role)>,
    pub(super) requests_per_second: u32,
}

impl Access {
    pub fn read(http: &Http) -> anyhow::Result<Self> {
        let mut tokens = Vec::new();
        for keys in &http.tokens {
            let (token, file) = (read_token(&keys.file)?, keys.file.display());
            ensure!(
                token.len() >= MIN_TOKEN_BYTES,
                "{file}: a token has at least {MIN_TOKEN_BYTES} characters; `openssl rand -hex 24` makes one"
            );
            let hash = Sha256::digest(token).into();
            ensure!(
                tokens.iter().all(|(other, _)| *other != hash),
                "{file}: an earlier [[http.token]] is the same"
            );
            tokens.push((hash, keys.role));
        }
        Ok(Self { tokens, requests_per_second: http.requests_per_second })
    }

    pub(super) fn role_of(&self, token: &[u8]) -> Option<Role> {
        let hash = Sha256::digest(token);
        self.tokens
            .iter()
            .fold(None, |found, (known, role)| if known.ct_eq(&hash).into() { Some(*role) } else { found })
    }
}

impl std::fmt::Debug for Access {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} token(s)", self.tokens.len())
    }
}

/// By address, and by the rate, which a reload may change.
#[derive(Debug)]
pub struct Limits(Cache<(IpAddr, u32), Arc<RateLimit>>);

impl Default for Limits {
    fn default() -> Self {
        Self(Cache::new(MAX_LIMITED_ADDRESSES))
    }
}

impl Limits {
    pub(super) fn admit(&self, address: IpAddr, rate: u32) -> bool {
        let new = || Ok::<_, std::convert::Infallible>(Arc::new(RateLimit::per_second(rate)));
        let Ok(limit) = self.0.get_or_insert_with(&(address, rate), new);
        limit.admits(crate::io::now().ticks_ms)
    }
}
