//! Imports run only downward. `docs/architecture.md` describes the layers.

use std::fs;
use std::path::{Path, PathBuf};

/// Each top-level module, and those that it may name besides the ones that all may.
const MAY_IMPORT: &[(&str, &[&str])] = &[
    ("time", &[]),
    ("abort", &[]),
    ("sparse", &[]),
    ("wire", &[]),
    ("config", &["wire"]),
    ("broker", &["wire", "config"]),
    ("outbound", &["wire", "config", "broker"]),
    ("store", &["wire", "config", "broker"]),
    ("session", &["wire", "config", "broker"]),
    ("dialect", &["wire", "config", "broker", "session"]),
    ("connection", &["wire", "config", "broker", "session", "dialect"]),
    ("shard", &["wire", "config", "broker", "session", "connection", "store", "outbound"]),
    ("add_on", &["config", "broker", "session"]),
    ("server", &["config", "broker", "session", "shard", "add_on"]),
];
const OPEN_TO_ALL: [&str; 3] = ["time", "abort", "sparse"];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => {
            vec![path.with_extension("rs")].into_iter().filter(|file| file.exists()).collect()
        }
    }
}

/// The first two segments of each `crate::` path outside comments and unit tests.
fn crate_paths(file: &Path) -> Vec<(String, String)> {
    let text = fs::read_to_string(file).unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let paths = lines.flat_map(|line| line.split("crate::").skip(1));
    let segments = |path: &str| {
        assert!(!path.starts_with('{'), "{} must name one module in each import", file.display());
        let mut words =
            path.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty());
        (words.next().unwrap_or_default().to_owned(), words.next().unwrap_or_default().to_owned())
    };
    paths.map(segments).collect()
}

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

#[test]
fn each_layer_imports_only_those_below_it() {
    for (layer, below) in MAY_IMPORT {
        let files = sources(&source_root().join(layer));
        assert!(!files.is_empty(), "{layer} has no sources");
        for file in files {
            for (module, _) in crate_paths(&file) {
                let is_allowed = module == *layer
                    || below.contains(&&*module)
                    || OPEN_TO_ALL.contains(&&*module);
                assert!(is_allowed, "{} imports {module}", file.display());
            }
        }
    }
}

#[test]
fn no_dialect_imports_another() {
    let root = source_root().join("dialect");
    for file in sources(&root) {
        let own = file.strip_prefix(&root).unwrap().iter().next().unwrap();
        for (module, dialect) in crate_paths(&file) {
            assert!(
                module != "dialect" || *own == *dialect,
                "{} imports {dialect}",
                file.display()
            );
        }
    }
}

/// The compiler sees to the rest: a dialect has no other permit than those that the gate gives.
#[test]
fn no_dialect_publishes_as_the_host() {
    for file in sources(&source_root().join("dialect")) {
        let text = fs::read_to_string(&file).unwrap();
        assert!(!text.contains("for_host"), "{} goes around the gate", file.display());
    }
}
