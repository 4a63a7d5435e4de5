//! Answers a source's digest challenge, which SIP and HTTP make alike (RFC 3261 22.4, RFC 7616).

use http_auth::{PasswordClient, PasswordParams};

use super::{Failure, read_token};
use crate::route::Source;

pub struct Login {
    username: String,
    password: String,
}

impl Login {
    /// Reads the password file, if the source has one.
    pub fn of(source: &Source) -> anyhow::Result<Option<Self>> {
        let Some(credentials) = &source.credentials else { return Ok(None) };
        Ok(Some(Self {
            username: credentials.username.clone(),
            password: read_token(&credentials.password_file)?,
        }))
    }

    /// The value of Authorization, for a request with no body.
    pub fn answer<'a>(
        &self,
        challenges: impl Iterator<Item = &'a [u8]>,
        method: &str,
        uri: &str,
    ) -> Result<String, Failure> {
        // A header may be folded over several lines.
        let unfolded =
            challenges.map(|challenge| String::from_utf8_lossy(challenge).replace(['\r', '\n'], ""));
        let client = unfolded
            .fold(PasswordClient::builder(), |builder, challenge| builder.challenges(&challenge))
            .build();
        let params = PasswordParams {
            username: &self.username,
            password: &self.password,
            uri,
            method,
            body: Some(&[]),
        };
        client
            .and_then(|mut client| client.respond(&params))
            .map_err(|_| Failure::Invalid("its challenge is no digest that we know"))
    }
}

impl std::fmt::Debug for Login {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Login({})", self.username)
    }
}
