//! A `*.lab.toml` file: a scheme's networks, and the steps that show it.

use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Deserialize;

const SUFFIX: &str = ".lab.toml";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scheme {
    pub about: String,
    /// The caller's number, where a step names none.
    pub caller: String,
    pub networks: Vec<Network>,
    #[serde(rename = "step")]
    pub steps: Vec<Step>,
    #[serde(skip)]
    pub directory: PathBuf,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    pub name: String,
    pub config: String,
    /// The arguments of a `build`, and then of each `apply`.
    pub tables: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    pub about: String,
    /// The network whose subscriber calls, or on which the command runs.
    pub at: String,
    /// A number, or a whole URI.
    pub dial: Option<String>,
    pub caller: Option<String>,
    /// Send a MESSAGE, and not an INVITE.
    #[serde(default)]
    pub message: bool,
    /// In place of a call: a `portway` command, repeated until it prints all that is expected.
    pub command: Option<String>,
    /// The call's path, as [`super::ladder::path`] spells it.
    pub expect: Vec<String>,
}

pub fn project_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

impl Scheme {
    pub fn names() -> std::io::Result<Vec<String>> {
        let mut names = Vec::new();
        for family in project_file("examples").read_dir()? {
            let family = family?;
            for file in family.path().read_dir().into_iter().flatten().flatten() {
                let name = format!("{}/{}", family.file_name().display(), file.file_name().display());
                names.extend(name.strip_suffix(SUFFIX).map(str::to_owned));
            }
        }
        names.sort();
        Ok(names)
    }

    pub fn load(name: &str) -> anyhow::Result<Self> {
        let path = if name.ends_with(SUFFIX) {
            std::path::absolute(name)?
        } else {
            project_file(&format!("examples/{name}{SUFFIX}"))
        };
        let text = std::fs::read_to_string(&path)
            .with_context(|| format!("cannot read {}; tools/lab lists the schemes", path.display()))?;
        let scheme: Self = toml::from_str(&text).with_context(|| path.display().to_string())?;
        Ok(Self { directory: path.parent().unwrap_or(&path).to_owned(), ..scheme })
    }
}
