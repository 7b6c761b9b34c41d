//! The imports of `xtr-user` keep to the layers in docs/architecture.md, and form no cycles.

mod imports;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use self::imports::{Graph, read_crate};

/// No files of these modules may import each other, however indirectly.
const ACYCLIC: [&str; 3] = ["control", "daemon", "status"];

fn this_crate() -> Graph {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    read_crate(&|file| fs::read_to_string(source.join(file)).ok())
}

/// The row of each module in the page's table of layers.
fn rows(page: &str) -> BTreeMap<&str, usize> {
    let table = (page.lines())
        .skip_while(|line| !line.starts_with("| Modules |"))
        .take_while(|line| line.starts_with('|'));
    let mut rows = BTreeMap::new();
    for (row, line) in table.enumerate() {
        let first_cell = line.split('|').nth(1).unwrap_or_default();
        let names = first_cell.split('`').skip(1).step_by(2);
        rows.extend(names.map(|name| (name, row)));
    }
    rows
}

fn top_module(path: &str) -> &str {
    path.split("::").next().unwrap_or(path)
}

fn breaches_of_layers(graph: &Graph, rows: &BTreeMap<&str, usize>) -> BTreeSet<String> {
    let mut breaches = BTreeSet::new();
    for (file, imported) in graph.iter().filter(|(file, _)| !file.is_empty()) {
        let module = top_module(file);
        let Some(row) = rows.get(module) else {
            breaches.insert(format!("{module} has no row"));
            continue;
        };
        for other in imported.iter().filter(|it| top_module(it) != module) {
            if rows.get(top_module(other)).is_some_and(|its| its >= row) {
                breaches.insert(format!("{file} imports {other}"));
            }
        }
    }
    breaches
}

/// A shortest cycle through each file of `module` that is in one.
fn cycles(graph: &Graph, module: &str) -> BTreeSet<String> {
    let shortest_from = |start: &'_ String| {
        let mut paths = std::collections::VecDeque::from([vec![start.clone()]]);
        let mut reached = BTreeSet::new();
        while let Some(mut path) = paths.pop_front() {
            for next in &graph[path.last()?] {
                if next == start {
                    // Each cycle is then written alike from all of its files.
                    let first = (0..path.len()).min_by_key(|&n| &path[n])?;
                    path.rotate_left(first);
                    return Some(format!("{} -> {}", path.join(" -> "), path[0]));
                }
                if reached.insert(next) {
                    paths.push_back([&path[..], std::slice::from_ref(next)].concat());
                }
            }
        }
        None
    };
    let files = graph.keys().filter(|file| top_module(file) == module);
    files.filter_map(shortest_from).collect()
}

#[test]
fn a_module_imports_only_from_the_rows_above_its_own() {
    let graph = this_crate();
    assert!(graph["daemon::supervisor"].contains("config"));
    let rows = rows(include_str!("../../../docs/architecture.md"));
    let breaches = breaches_of_layers(&graph, &rows);
    assert!(
        breaches.is_empty(),
        "against the table in docs/architecture.md: {breaches:#?}"
    );
}

#[test]
fn no_files_import_each_other() {
    let graph = this_crate();
    let cycles: Vec<_> = ACYCLIC.iter().flat_map(|it| cycles(&graph, it)).collect();
    assert!(
        cycles.is_empty(),
        "move what the files share to a file of its own: {cycles:#?}"
    );
}

#[test]
fn the_checks_find_an_import_however_it_is_written() {
    let page = "| Modules | Job |\n|---|---|\n| `low` | Not `high` |\n| `high`, `peer` | |\n";
    let findings = |low_a: &str| {
        let graph = read_crate(&|file| {
            let text = match file.to_str()? {
                "lib.rs" => "mod low; pub mod high; mod peer;",
                "high.rs" | "peer.rs" => "pub struct High;",
                "low/mod.rs" => "mod a; mod b; mod c; pub use self::c::C; struct Own(a::A);",
                "low/a.rs" => low_a,
                "low/b.rs" => "use super::a::A; struct B(A);",
                "low/c.rs" => "pub struct C;",
                _ => return None,
            };
            Some(text.into())
        });
        let mut findings = breaches_of_layers(&graph, &rows(page));
        findings.extend(cycles(&graph, "low"));
        findings.into_iter().collect::<Vec<_>>().join("; ")
    };
    let upward = "low::a imports high";
    for (text, expected) in [
        ("use crate::high::High;", upward),
        ("use crate::{low::C, high::{self, High as H}};", upward),
        ("fn f(_: char) { f('\"'); crate::high::g() }", upward),
        ("fn f<'a>(_: &'a super::super::high::High) {}", upward),
        ("use super::b::B;", "low::a -> low::b -> low::a"),
        ("use super::Own;", "low -> low::a -> low"),
        ("use super::*;", "low -> low::a -> low"),
        ("use super::C; pub(super) struct A(C);", ""),
        ("// crate::high\nconst A: &str = \"\\\" crate::high\";", ""),
        ("#[cfg(test)] mod tests { use crate::high::High; }", ""),
    ] {
        assert_eq!(findings(text), expected, "{text}");
    }
}
