//! The rules of `docs/architecture.md` about what may import what, and about types' names.

mod source;

use std::collections::{BTreeMap, BTreeSet};

use source::{ModulePath, Source};

/// A module may import only those of earlier rows.
const LAYERS: [&[&str]; 17] = [
    &["proto"],
    &["tasks", "secrets", "activity"],
    &["acl"],
    &["verify", "setup"],
    &["net", "store"],
    &["identity"],
    &["ingest", "query"],
    &["pipeline"],
    &["node", "membership"],
    &["embed", "ucan"],
    &["atcr"],
    &["client"],
    &["audit", "hold", "cluster"],
    &["spaces", "registry"],
    &["api"],
    &["server"],
    &["cli"],
];
/// Only tests and benchmarks have these, which may import anything.
const UNLAYERED: [&str; 2] = ["testing", "internals"];
/// Each of these means the same kind of thing wherever it is defined.
const SHARED_NAMES: [&str; 3] = ["Result", "S3", "ClusterConfig"];

fn layer_of(module: &str) -> usize {
    let layer = LAYERS.iter().position(|row| row.contains(&module));
    layer.unwrap_or_else(|| panic!("give `{module}` a row in LAYERS, or do not import it"))
}

fn assert_none(faults: &[String]) {
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn a_module_imports_only_from_earlier_layers() {
    let mut faults = Vec::new();
    for (module, file) in &Source::read().files {
        if module.is_empty() || UNLAYERED.contains(&&*module[0]) {
            continue;
        }
        for import in &file.imports {
            let from = &*module[0];
            let to = &*import[0];
            // Queries reach look-ups only through their source of facts, which may be another node.
            let is_barred = (from, to) == ("query", "identity");
            if is_barred || from != to && layer_of(to) >= layer_of(from) {
                faults.push(format!("{} imports {}", file.path, import.join("::")));
            }
        }
    }
    assert_none(&faults);
}

#[test]
fn no_files_import_each_other_in_a_circle_but_a_parent_and_its_children() {
    let source = Source::read();
    let mut edges = BTreeMap::<&ModulePath, BTreeMap<&ModulePath, &str>>::new();
    for (module, file) in &source.files {
        for import in &file.imports {
            let target = source.defining_module(import);
            if !target.starts_with(module) && !module.starts_with(target) {
                edges.entry(module).or_default().insert(target, import.last().unwrap());
            }
        }
    }

    let reaches = |from: &ModulePath, goal: &ModulePath| {
        let mut seen = BTreeSet::new();
        let mut waiting = vec![from.clone()];
        while let Some(module) = waiting.pop() {
            if seen.insert(module.clone()) {
                waiting
                    .extend(edges.get(&module).into_iter().flatten().map(|(to, _)| (*to).clone()));
            }
        }
        seen.contains(goal)
    };
    let mut faults = Vec::new();
    for (module, targets) in &edges {
        for (target, item) in targets {
            if reaches(target, module) {
                let from = &source.files[*module].path;
                let to = &source.files[*target].path;
                faults.push(format!("{from} imports {item} from {to}, which leads back to it"));
            }
        }
    }
    assert_none(&faults);
}

#[test]
fn every_type_has_a_doc_line() {
    let mut faults = Vec::new();
    for file in Source::read().files.values() {
        for undocumented in file.types.iter().filter(|it| !it.has_doc && it.name != "Result") {
            faults.push(format!("{}: {}", file.path, undocumented.name));
        }
    }
    assert_none(&faults);
}

#[test]
fn no_two_types_share_a_name() {
    let mut places = BTreeMap::<String, BTreeSet<String>>::new();
    for file in Source::read().files.values() {
        for defined in &file.types {
            places.entry(defined.name.clone()).or_default().insert(file.path.clone());
        }
    }

    places.retain(|name, files| files.len() > 1 && !SHARED_NAMES.contains(&&**name));
    assert_none(&Vec::from_iter(places.iter().map(|(name, files)| format!("{name}: {files:?}"))));
}

#[test]
fn the_library_alone_needs_none_of_the_servers_crates() {
    let tree = std::process::Command::new(env!("CARGO"))
        .args(["tree", "--locked", "--offline", "--no-default-features", "--edges=normal"])
        .args(["--prefix=none", "--format={p}"])
        .output()
        .unwrap();
    assert!(tree.status.success(), "{}", String::from_utf8_lossy(&tree.stderr));

    let text = String::from_utf8(tree.stdout).unwrap();
    let crates = BTreeSet::from_iter(text.lines().map(|line| line.trim_end_matches(" (*)")));
    assert!((100..=240).contains(&crates.len()), "{} crates", crates.len());

    for barred in ["aws-sdk", "aws-smithy", "aws-config", "async-nats", "axum", "clap"] {
        assert!(!crates.iter().any(|name| name.starts_with(barred)), "{barred}");
    }
}
