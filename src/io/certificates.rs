//! Reads certificates from PEM files, and names the cryptography that all TLS uses.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds in seconds with a C compiler alone"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let certificates = read.with_context(|| format!("{}: cannot read certificates", path.display()))?;
    ensure!(!certificates.is_empty(), "{}: it holds no PEM certificate", path.display());
    Ok(certificates)
}

pub fn roots(path: &Path) -> anyhow::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    ensure!(
        roots.add_parsable_certificates(certificates(path)?).0 > 0,
        "{}: it holds no usable certificate",
        path.display()
    );
    Ok(Arc::new(roots))
}
