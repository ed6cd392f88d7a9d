//! Each folder of `src` uses only those that `docs/architecture.md` lists below it.

#![cfg(test)]

use std::collections::HashMap;
use std::fs::{read_dir, read_to_string};
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn folders_use_only_those_below_them() {
    let page = read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    let listed = page
        .lines()
        .filter_map(|line| line.strip_prefix("| `src/")?.split('/').next());
    let ranks: HashMap<&str, usize> = listed.zip(0..).collect();
    // What the crate's root exports counts as a part of the folder that it comes from.
    let (root, mut homes) = (
        read_to_string(format!("{ROOT}/src/lib.rs")).unwrap(),
        HashMap::new(),
    );
    for export in root.split("pub use ").skip(1) {
        let mut names = words(export.split(';').next().unwrap());
        let folder = names.next().unwrap();
        homes.extend(names.map(|name| (name, folder)));
    }

    let (mut faults, mut uses) = (Vec::new(), 0);
    for folder in entries(Path::new(&format!("{ROOT}/src"))).filter(|path| path.is_dir()) {
        let name = folder.file_name().unwrap().to_str().unwrap();
        let rank = *ranks
            .get(name)
            .unwrap_or_else(|| panic!("{name} is not listed"));
        for file in sources(&folder) {
            let text = read_to_string(&file).unwrap();
            for used in crate_names(&text) {
                let used = if ranks.contains_key(used) {
                    used
                } else {
                    homes.get(used).copied().unwrap_or(used)
                };
                uses += 1;
                if ranks.get(used).is_some_and(|&other| other < rank) {
                    faults.push(format!("{} uses {used}", file.display()));
                }
            }
        }
    }
    assert!(uses > 500);
    assert_eq!(faults, Vec::<String>::new());
}

#[test]
fn the_scan_finds_paths_and_lists_but_not_comments_or_tests() {
    let text = "use crate::a::B;\nuse crate::{C,\n d};\n/// [`crate::e`]\nfn f() { crate::g::h() }\n\
        #[cfg(test)]\nmod tests {\n use crate::i; }";
    assert_eq!(crate_names(text), ["a", "C", "d", "g"]);
}

/// What a file names in the crate's root, outside its comments and its tests.
fn crate_names(text: &str) -> Vec<&str> {
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let mut names = Vec::new();
    for (at, path) in text.match_indices("crate::") {
        let (line, rest) = (
            text[..at].rsplit('\n').next().unwrap(),
            &text[at + path.len()..],
        );
        match rest.strip_prefix('{') {
            _ if line.contains("//") => {}
            Some(list) => names.extend(words(list.split('}').next().unwrap())),
            None => names.extend(words(rest).next()),
        }
    }
    names
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let is_border = |letter: char| !letter.is_alphanumeric() && letter != '_';
    text.split(is_border).filter(|word| !word.is_empty())
}

/// The files under `path` that are not tests.
fn sources(path: &Path) -> Vec<PathBuf> {
    match path {
        _ if path.file_stem().unwrap() == "tests" => Vec::new(),
        _ if path.is_dir() => entries(path).flat_map(|path| sources(&path)).collect(),
        _ if path.extension().is_some_and(|ending| ending == "rs") => vec![path.into()],
        _ => Vec::new(),
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}
