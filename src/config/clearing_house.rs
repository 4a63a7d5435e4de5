//! The `[clearing_house]` table: where port-in orders are sent.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, path_in, problem};
use super::values::{plain_url, text_value};

text_value!(
    Url(String) = |text| plain_url(text)
        .map(|_| text.to_owned())
        .ok_or_else(|| "write an http: or https: URL with no password".to_owned())
);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClearingHouse {
    pub url: Url,
    pub token_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
}

pub fn compile(
    table: Spanned<ClearingHouse>,
    has_http: bool,
    directory: &Path,
) -> Result<ClearingHouse, Problem> {
    if !has_http {
        return Err(problem(&table, "orders come and go over HTTP, so [clearing_house] needs [http]"));
    }
    let ClearingHouse { url, token_file, ca } = table.into_inner();
    Ok(ClearingHouse {
        url,
        token_file: path_in(directory, token_file.as_ref()),
        ca: path_in(directory, ca.as_ref()),
    })
}
