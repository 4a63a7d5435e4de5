//! The `[tls]` table. Only a router and `check` read its files, so an operator who may not see the private key
//! can still run the other commands.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, identity, path_in, problem};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsKeys {
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    ca: Option<PathBuf>,
    require_client_certificate: bool,
}

#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// Our certificate and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The authorities that peers' certificates must come from. There is no default.
    pub ca: Option<PathBuf>,
    pub require_client_certificate: bool,
}

pub fn compile(table: Option<&Spanned<TlsKeys>>, directory: &Path) -> Result<TlsFiles, Problem> {
    let Some(table) = table else { return Ok(TlsFiles::default()) };
    let TlsKeys { certificate, key, ca, require_client_certificate } = table.get_ref();
    let identity = identity(table, [certificate.as_ref(), key.as_ref()], directory)?;
    if *require_client_certificate && ca.is_none() {
        return Err(problem(table, "checking client certificates needs `ca`"));
    }
    Ok(TlsFiles {
        identity,
        ca: path_in(directory, ca.as_ref()),
        require_client_certificate: *require_client_certificate,
    })
}
