//! Reads the crate's source, and holds it to the rules at the top of docs/internals.md.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Lowest first. Each may import only those before it.
const MODULES: [&str; 15] = [
    "sync",
    "ids",
    "error",
    "lane",
    "recorder",
    "stats",
    "waking",
    "alarm",
    "event",
    "memory",
    "policy",
    "store",
    "writeback",
    "cache",
    "api",
];

struct Source {
    path: PathBuf,
    module: String,
    /// Without comments.
    code: String,
}

fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries
            .flat_map(|entry| files_under(entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path],
    }
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let read = |path: PathBuf| {
        let top = Path::new(path.strip_prefix(&root).unwrap().iter().next().unwrap());
        let text = fs::read_to_string(&path).unwrap();
        let lines = text.lines().map(|line| line.split("//").next().unwrap());
        Source {
            module: top.file_stem().unwrap().to_str().unwrap().to_owned(),
            code: lines.collect::<Vec<_>>().join("\n"),
            path,
        }
    };
    let sources = files_under(root.clone()).into_iter().map(read);
    sources.filter(|source| source.module != "lib").collect()
}

fn first_word(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_');
    &text[..end.unwrap_or(text.len())]
}

fn words_after<'a>(code: &'a str, marker: &'a str) -> impl Iterator<Item = &'a str> {
    code.split(marker).skip(1).map(first_word)
}

fn rank(module: &str) -> usize {
    let rank = MODULES.iter().position(|known| *known == module);
    rank.unwrap_or_else(|| panic!("`{module}` has no place among the layers"))
}

#[test]
fn a_module_imports_only_those_below_it() {
    for Source { path, module, code } in sources() {
        for imported in words_after(&code, "crate::") {
            assert!(
                rank(imported) <= rank(&module),
                "{path:?} imports {imported}"
            );
        }
        let depth = path.iter().rev().take_while(|part| *part != "src").count();
        let to_root = "super::".repeat(depth - usize::from(path.ends_with("mod.rs")));
        let outside_tests = code.split("mod tests {").next().unwrap();
        assert!(
            !outside_tests.contains(&to_root),
            "{path:?} goes round by `super`"
        );
    }
}

#[test]
fn a_types_methods_are_in_the_module_that_defines_it() {
    let mut defined: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for Source { module, code, .. } in sources() {
        let keywords = ["struct ", "enum ", "type "].into_iter();
        for name in keywords.flat_map(|keyword| words_after(&code, keyword)) {
            defined
                .entry(name.to_owned())
                .or_default()
                .push(module.clone());
        }
    }
    for Source { path, module, code } in sources() {
        let blocks = code
            .lines()
            .filter(|line| line.starts_with("impl") && !line.contains(" for "));
        for block in blocks {
            let mut words = block.split(' ').map(first_word);
            let is_own = |word: &str| defined.get(word).is_some_and(|at| at.contains(&module));
            assert!(words.any(is_own), "{path:?} has `{block}`");
        }
    }
}

#[test]
fn every_module_but_memory_forbids_unsafe() {
    let forbidding: Vec<String> = (sources().into_iter())
        .filter(|source| source.code.contains("#![forbid(unsafe_code)]"))
        .filter(|source| {
            source.path.parent().unwrap().ends_with("src")
                || source
                    .path
                    .ends_with(format!("src/{}/mod.rs", source.module))
        })
        .map(|source| source.module)
        .collect();
    for module in MODULES.into_iter().filter(|module| *module != "memory") {
        assert!(forbidding.iter().any(|found| found == module), "{module}");
    }
}
