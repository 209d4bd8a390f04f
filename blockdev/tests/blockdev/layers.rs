//! Each module of the crate imports only those below it.

use std::fs;
use std::path::{Path, PathBuf};

/// Lowest first: each module, and the names that the crate's root exports for it.
const LAYERS: [&[&str]; 6] = [
    &["transfer", "Direction", "Segment"],
    &["sys"],
    &["device", "Device", "DirectIo", "OpenOptions"],
    &["sim"],
    &["request", "Request"],
    &["engine", "Engine", "EngineKind", "Queue", "Watch"],
];

fn layer_of(name: &str) -> Option<usize> {
    LAYERS.iter().position(|names| names.contains(&name))
}

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries
            .flat_map(|entry| files_in(entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path],
    }
}

/// The first name of each path that starts at the crate's root, comments aside.
fn imports(source: &str) -> Vec<String> {
    let lines = source.lines().filter_map(|line| line.split("//").next());
    let code: String = lines.collect();
    let first_name = |path: &str| {
        let letters = path.trim_start().chars();
        letters
            .take_while(|&letter| letter.is_alphanumeric() || letter == '_')
            .collect()
    };
    let names = |rest: &str| match rest.strip_prefix('{') {
        Some(list) => (list.split('}').next().unwrap().split(','))
            .map(first_name)
            .collect(),
        None => vec![first_name(rest)],
    };
    code.split("crate::").skip(1).flat_map(names).collect()
}

#[test]
fn no_module_imports_one_above_it() {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for module in sources.read_dir().unwrap() {
        let module = module.unwrap().path();
        let name = module.file_stem().unwrap().to_str().unwrap();
        if name == "lib" {
            continue;
        }
        let layer = layer_of(name).unwrap_or_else(|| panic!("{name} has no layer"));
        for file in files_in(module) {
            for import in imports(&fs::read_to_string(&file).unwrap()) {
                assert!(layer_of(&import) <= Some(layer), "{file:?} uses {import}");
            }
        }
    }
}
