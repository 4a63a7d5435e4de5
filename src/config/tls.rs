//! The `[tls]` table, and the reading of its files. Only a router and `check` read them, so
//! that an operator who may not see the key can still run the other commands.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use rustls::client::Resumption;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};

use crate::io::Tls;
use crate::io::certificates::{certificates, provider, roots};

#[derive(Clone, Debug, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsFiles {
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Whom to believe about peers' certificates. Nobody is believed by default.
    pub ca: Option<PathBuf>,
    pub require_client_certificate: bool,
}

impl TlsFiles {
    pub(super) fn relative_to(self, directory: &Path) -> Self {
        let [certificate, key, ca] =
            [self.certificate, self.key, self.ca].map(|path| path.map(|path| directory.join(path)));
        Self { certificate, key, ca, ..self }
    }

    pub fn load(&self) -> anyhow::Result<Tls> {
        let identity = self.certificate.as_ref().zip(self.key.as_ref()).map(|(certificate, key)| {
            let private = PrivateKeyDer::from_pem_file(key)
                .with_context(|| format!("{}: cannot read a private key", key.display()))?;
            anyhow::Ok((
                certificates(certificate)?,
                private,
                format!("{} and {}", certificate.display(), key.display()),
            ))
        });
        let identity = identity.transpose()?;
        let roots = self.ca.as_deref().map(roots).transpose()?;

        let verifier =
            match roots.clone().map(|roots| WebPkiClientVerifier::builder_with_provider(roots, provider())) {
                Some(verifier) if self.require_client_certificate => verifier.build()?,
                Some(verifier) => verifier.allow_unauthenticated().build()?,
                None => WebPkiClientVerifier::no_client_auth(),
            };
        let [server, web_server] = [verifier, WebPkiClientVerifier::no_client_auth()].map(|verifier| {
            identity.as_ref().map(|(chain, key, files)| {
                let config = ServerConfig::builder_with_provider(provider())
                    .with_safe_default_protocol_versions()?
                    .with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), key.clone_key());
                anyhow::Ok(Arc::new(config.with_context(|| files.clone())?))
            })
        });
        let client = roots.clone().map(|roots| {
            let builder = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots);
            let mut config = match &identity {
                Some((chain, key, files)) => builder
                    .with_client_auth_cert(chain.clone(), key.clone_key())
                    .with_context(|| files.clone())?,
                None => builder.with_no_client_auth(),
            };
            // An OpenSSL peer with no session id context issues tickets, then fails the handshake that
            // presents one, and with it a call.
            config.resumption = Resumption::disabled();
            anyhow::Ok(Arc::new(config))
        });
        Ok(Tls {
            server: server.transpose()?,
            web_server: web_server.transpose()?,
            client: client.transpose()?,
        })
    }
}
