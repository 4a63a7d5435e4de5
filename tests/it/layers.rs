//! Imports point one way: down the layers, and never in a circle among files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::Visit;

use crate::support::project_file;

/// A module may use those on later lines, and no other.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["router"],
    &["http"],
    &["orders", "feeds"],
    &["watch"],
    &["live"],
    &["fleet"],
    &["config", "report"],
    &["remote", "import"],
    &["io"],
    &["engine", "store"],
    &["route"],
    &["snapshot", "sip", "dns"],
    &["number"],
    &["stream_buffer", "short_copy", "vectors", "wording"],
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
            let used = path.split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap();
            assert!(used == own || depth(used) > depth(own), "{} uses `crate::{used}`", file.display());
            assert!((own, used) != ("config", "io"), "{} uses `crate::io`", file.display());
            checked += 1;
        }
    }
    assert!(checked > 100);
}

/// A module's path from its crate's root, or a path as the source writes it.
type Segments = Vec<String>;

/// What one file names, outside its tests.
#[derive(Default)]
struct Names {
    /// Each `use`, by the name that it brings in.
    imports: BTreeMap<String, Segments>,
    /// Every private `use`, and every path in the code. A `pub use` only passes a name on.
    used: Vec<Segments>,
}

impl Names {
    fn add_import(&mut self, mut path: Segments, tree: &syn::UseTree, is_private: bool) {
        let (last, name) = match tree {
            syn::UseTree::Path(head) => {
                path.push(head.ident.to_string());
                return self.add_import(path, &head.tree, is_private);
            }
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_import(path.clone(), tree, is_private));
            }
            syn::UseTree::Glob(_) => return self.used.push(path),
            syn::UseTree::Name(name) => (&name.ident, &name.ident),
            syn::UseTree::Rename(rename) => (&rename.ident, &rename.rename),
        };
        path.extend((last != "self").then(|| last.to_string()));
        self.used.extend(is_private.then(|| path.clone()));
        self.imports.insert(name.to_string(), path);
    }
}

impl Visit<'_> for Names {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_import(Vec::new(), &item.tree, matches!(item.vis, syn::Visibility::Inherited));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.used.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }

    // The modules inside a file are its tests, or lists of constants.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

/// The module that defines what `path` names in `from`, following re-exports. `None` if it is in another crate.
fn definer(files: &BTreeMap<Segments, Names>, from: &Segments, path: &[String]) -> Option<Segments> {
    let (first, rest) = path.split_first()?;
    let child = [&from[..], std::slice::from_ref(first)].concat();
    let module = match first.as_str() {
        "crate" => Vec::new(),
        "super" => from.split_last()?.1.to_vec(),
        _ if files.contains_key(&child) && !rest.is_empty() => child,
        _ => {
            let imported = files[from].imports.get(first).filter(|imported| imported[0] != *first)?;
            return definer(files, from, &[imported, rest].concat());
        }
    };
    let inner = [&module[..], rest].concat();
    definer(files, &module, rest).or_else(|| Some(if files.contains_key(&inner) { inner } else { module }))
}

/// The modules of one circle of imports, if there is any. `texts` holds each file's path in its crate, and its text.
fn circle_among(texts: impl IntoIterator<Item = (PathBuf, String)>) -> Option<Vec<String>> {
    let mut files = BTreeMap::new();
    for (path, text) in texts {
        let path = path.with_extension("");
        let parts = path.iter().map(|part| part.to_str().unwrap().to_owned());
        let module: Segments =
            parts.filter(|part| !matches!(part.as_str(), "mod" | "lib" | "main")).collect();
        let file = syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        files.entry(module).or_insert_with(Names::default).visit_file(&file);
    }
    let mut imports: BTreeMap<&Segments, BTreeSet<Segments>> = BTreeMap::new();
    for (module, names) in &files {
        let used = names.used.iter().filter_map(|path| definer(&files, module, path));
        imports.insert(module, used.filter(|used| used != module).collect());
    }
    // What is left after removing, again and again, the modules that import nothing, leads only into circles.
    while let Some(leaf) = imports.iter().find(|(_, used)| used.is_empty()).map(|(module, _)| *module) {
        imports.remove(leaf);
        imports.values_mut().for_each(|used| _ = used.remove(leaf));
    }
    let mut walk = vec![*imports.keys().next()?];
    loop {
        let next = imports[walk.last().unwrap()].first().unwrap();
        match walk.iter().position(|module| *module == next) {
            Some(start) => return Some(walk[start..].iter().map(|module| module.join("::")).collect()),
            None => walk.push(next),
        }
    }
}

#[test]
fn no_files_import_one_another_in_a_circle() {
    for root in ["src", "bench/src", "lab/src", "fuzz/src"].map(project_file) {
        let read = |file: PathBuf| {
            (file.strip_prefix(&root).unwrap().to_owned(), std::fs::read_to_string(&file).unwrap())
        };
        assert!(sources(&root).len() > 3);
        assert_eq!(circle_among(sources(&root).into_iter().map(read)), None, "in {}", root.display());
    }
}

#[test]
fn a_circle_is_found_through_re_exports_and_paths_in_the_code() {
    let circle = |second: &str| {
        let files = [
            ("lib.rs", "mod part;"),
            ("part/mod.rs", "mod one; mod two; pub use one::One; pub use two::Two;"),
            ("part/one.rs", "use super::Two; pub struct One(Two);"),
            ("part/two.rs", second),
        ];
        circle_among(files.map(|(path, text)| (path.into(), text.to_owned())))
    };
    assert_eq!(circle("pub struct Two; mod tests { use crate::part::One; }"), None);
    for second in [
        "use super::One;",
        "use super::one::{self};",
        "use super::one::*;",
        "pub struct Two(crate::part::One);",
    ] {
        assert_eq!(circle(second).unwrap(), ["part::one", "part::two"], "{second}");
    }
}
