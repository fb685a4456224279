//! The modules of each crate of the core depend on each other in one direction.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The first name of each path that starts at the crate's root, outside comments.
fn mentions(text: &str) -> Vec<String> {
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    let name = |rest: &str| rest.chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect();
    code.flat_map(|line| line.split("$crate").take(1).flat_map(|line| line.split("crate::").skip(1)).map(name))
        .collect()
}

#[test]
fn no_modules_form_a_cycle() {
    for package in ["ir", "backend", "vm", "recorder"] {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(package).join("src");
        let mut uses: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
        for path in sources(&root).into_iter().filter(|path| !path.ends_with("tests.rs")) {
            let module = Path::new(path.strip_prefix(&root).unwrap().iter().next().unwrap()).file_stem().unwrap();
            let (module, text) = (module.to_string_lossy().into_owned(), std::fs::read_to_string(&path).unwrap());
            let others = mentions(&text).into_iter().filter(|other| *other != module);
            uses.entry(module.clone()).or_default().extend(others);
        }
        // A path through a re-export would hide what it leads to.
        for (module, others) in uses.iter().filter(|(module, _)| *module != "lib") {
            let hidden = others.iter().find(|other| !uses.contains_key(*other) && *other != "require");
            assert_eq!(hidden, None, "in {package}::{module}");
        }
        while let Some(leaf) = uses.keys().find(|module| uses[*module].iter().all(|other| !uses.contains_key(other))) {
            uses.remove(&leaf.clone());
        }
        assert!(uses.is_empty(), "{package}: {uses:?}");
    }
}
