//! Imports point one way.

use std::path::{Path, PathBuf};

use crate::support::project_file;

/// A module may use those on later lines, and no other.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["control"],
    &["fleet"],
    &["config", "report"],
    &["remote", "import"],
    &["io"],
    &["engine", "store"],
    &["route"],
    &["snapshot", "sip", "dns"],
    &["number"],
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().filter(|&end| end == "rs").map(|_| path.to_owned()).into_iter().collect(),
    }
}

#[test]
fn each_module_uses_only_those_below_it() {
    let depth = |module: &str| LAYERS.iter().position(|layer| layer.contains(&module));
    let (root, mut checked) = (project_file("src"), 0);
    for file in
        sources(&root).into_iter().filter(|file| !file.ends_with("lib.rs") && !file.ends_with("main.rs"))
    {
        let relative = file.strip_prefix(&root).unwrap().with_extension("");
        let own = relative.iter().next().unwrap().to_str().unwrap();
        assert!(depth(own).is_some(), "{own} has no place in LAYERS");
        let text = std::fs::read_to_string(&file).unwrap();
        // That many would reach the crate's root without naming it.
        let to_root = "super::".repeat(relative.iter().filter(|&part| part != "mod").count());
        let code = text.split("#[cfg(test)]").next().unwrap();
        assert!(!code.contains(&to_root), "{} must write `crate::` for {to_root}", file.display());
        for path in text.split("crate::").skip(1) {
            let used = path.split(|c: char| !c.is_ascii_lowercase()).next().unwrap();
            assert!(used == own || depth(used) > depth(own), "{} uses `crate::{used}`", file.display());
            checked += 1;
        }
    }
    assert!(checked > 100);
}
