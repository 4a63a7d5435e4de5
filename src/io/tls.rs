//! The TLS settings of our servers and clients, made from PEM files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use rustls::client::Resumption;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};

use super::certificates::{certificates, provider, roots};

/// Certificates, read from their files.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    pub server: Option<Arc<ServerConfig>>,
    /// As `server`, but it asks for no client certificate, since HTTP has tokens.
    pub web_server: Option<Arc<ServerConfig>>,
    pub client: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// `identity` is our certificate and its key, and `ca` holds the authorities that peers' certificates must come from.
    pub fn load(
        identity: Option<&(PathBuf, PathBuf)>,
        ca: Option<&Path>,
        require_client_certificate: bool,
    ) -> anyhow::Result<Self> {
        let identity = identity.map(|(certificate, key)| {
            let private = PrivateKeyDer::from_pem_file(key)
                .with_context(|| format!("{}: cannot read a private key", key.display()))?;
            anyhow::Ok((
                certificates(certificate)?,
                private,
                format!("{} and {}", certificate.display(), key.display()),
            ))
        });
        let identity = identity.transpose()?;
        let roots = ca.map(roots).transpose()?;

        let verifier =
            match roots.clone().map(|roots| WebPkiClientVerifier::builder_with_provider(roots, provider())) {
                Some(verifier) if require_client_certificate => verifier.build()?,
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
        Ok(Self {
            server: server.transpose()?,
            web_server: web_server.transpose()?,
            client: client.transpose()?,
        })
    }
}
