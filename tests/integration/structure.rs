//! The folders of `src` import in one direction, and a session does not know where its connection comes from.

use std::path::{Path, PathBuf};

use crate::support::repository;

/// A folder may import only from those before it.
const ORDER: [&str; 12] = [
    "protocol", "net", "config", "upstream", "catalog", "insight", "pool", "backend", "session", "accept", "admin",
    "commands",
];

fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(sources(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            found.push((path, text));
        }
    }
    found
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| !character.is_alphanumeric() && character != '_').filter(|word| !word.is_empty())
}

/// The folders that a file's paths start with. `depth` is how many `super` lead from its module to the crate.
fn imports(text: &str, depth: usize) -> Vec<&str> {
    let mut found = Vec::new();
    for start in ["crate::".to_owned(), "super::".repeat(depth)] {
        for rest in text.split(&start).skip(1) {
            let paths = match rest.strip_prefix('{') {
                Some(list) => list.split(';').next().unwrap().split(',').collect(),
                None => vec![rest],
            };
            found.extend(paths.iter().filter_map(|path| words(path).next()).filter(|word| ORDER.contains(word)));
        }
    }
    found
}

#[test]
fn every_way_to_import_is_seen() {
    let text = "use crate::pool::Pool; use crate::{lock, net::Host, admin}; use super::super::accept; super::session()";
    assert_eq!(imports(text, 2), ["pool", "net", "admin", "accept"]);
}

#[test]
fn folders_import_in_one_direction() {
    let src = repository("src");
    for folder in src.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()) {
        let name = folder.file_name().unwrap().to_str().unwrap();
        let place = ORDER.iter().position(|known| *known == name).unwrap_or_else(|| panic!("ORDER lacks {name}"));
        for (path, text) in sources(&folder) {
            let depth = path.strip_prefix(&src).unwrap().iter().count() - usize::from(path.ends_with("mod.rs"));
            for imported in imports(&text, depth) {
                assert!(ORDER[..=place].contains(&imported), "{} imports from {imported}", path.display());
            }
        }
    }
}

#[test]
fn a_session_never_names_the_pool() {
    let files = sources(&repository("src/session"));
    assert!(!files.is_empty());
    for (path, text) in files {
        let line = text.lines().find(|line| line.to_lowercase().contains("pool"));
        assert_eq!(line, None, "in {}", path.display());
    }
}
