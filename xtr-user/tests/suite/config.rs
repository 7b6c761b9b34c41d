//! Config files as people save them, and the reference that lists their keys.

use std::{collections::BTreeSet, fs, path::Path, process::Command};

use anyhow::Result;
use xtr::{config::Config, lab::binary};

#[test]
fn a_config_reads_the_same_however_it_was_saved() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let file = directory.path().join("xtr.toml");
    let check = |bytes: &[u8]| -> Result<_> {
        fs::write(&file, bytes)?;
        let mut check = Command::new(binary()?);
        Ok(check.args(["check", "--json", "-c"]).arg(&file).output()?)
    };
    let text = "# é\n[web]\n[node]\nstate-dir = \"/liège\"\n";
    let clean = check(text.as_bytes())?;
    assert!(String::from_utf8_lossy(&clean.stdout).contains("/liège"));
    assert!(clean.status.success());

    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    for bytes in [
        windows.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        let bytes: Vec<u8> = bytes;
        assert_eq!(check(&bytes)?, clean);
    }
    assert!(check(b"# \xe9\n[web]\n")?.status.success());
    let ambiguous = check(b"[web]\n[node]\nstate-dir = \"/li\xe8ge\"\n")?;
    assert!(String::from_utf8_lossy(&ambiguous.stderr).contains("line 3: this is not UTF-8"));
    Ok(())
}

/// The keys of the table at `path`, learnt from its complaint about one that it lacks. Each step of
/// the path is a key, and whether its value is a list.
fn keys_of(path: &[(String, bool)]) -> Option<Vec<String>> {
    let mut text = "no-such-key = 1".to_owned();
    for (key, is_list) in path.iter().rev() {
        text = match is_list {
            true => format!("{key} = [{{ {text} }}]"),
            false => format!("{key} = {{ {text} }}"),
        };
    }
    let error = toml::from_str::<Config>(&text).err()?;
    let (_, names) = error.message().split_once("unknown field `no-such-key`")?;
    Some(
        names
            .split('`')
            .skip(1)
            .step_by(2)
            .map(String::from)
            .collect(),
    )
}

/// Adds each key below `path` that is not itself a table.
fn collect_keys(path: &[(String, bool)], keys: Vec<String>, found: &mut BTreeSet<Vec<String>>) {
    for key in keys {
        let below = [false, true].into_iter().find_map(|is_list| {
            let path = [path, &[(key.clone(), is_list)]].concat();
            Some((keys_of(&path)?, path))
        });
        match below {
            // The limit stops at a type that holds itself.
            Some((keys, path)) if path.len() < 5 => collect_keys(&path, keys, found),
            _ => drop(
                found.insert(
                    path.iter()
                        .map(|step| step.0.clone())
                        .chain([key])
                        .collect(),
                ),
            ),
        }
    }
}

#[test]
fn every_key_has_a_row_in_the_reference() -> Result<()> {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/configuration.md");
    let page = fs::read_to_string(page)?;
    let mut keys = BTreeSet::new();
    collect_keys(&[], keys_of(&[]).unwrap_or_default(), &mut keys);
    assert!(keys.contains(&vec!["node".into(), "state-dir".into()]));

    let is_documented = |path: &Vec<String>| {
        let [table, .., key] = &path[..] else {
            panic!("[{}] accepts unknown keys", path[0]);
        };
        // Every list of Map-Servers has the same keys, which are given once.
        let table = if path[1] == "map-servers" {
            "xtr"
        } else {
            table
        };
        let headings = [format!("`[{table}]`"), format!("`[[{table}.{}]]`", path[1])];
        let sections = page
            .split("\n## ")
            .filter(|text| headings.iter().any(|heading| text.starts_with(heading)));
        let rows = sections.flat_map(str::lines);
        let first_cells = rows.filter_map(|row| row.strip_prefix('|')?.split('|').next());
        let mut names = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
        names.any(|name| name.rsplit('.').next() == Some(key))
    };
    let missing: Vec<_> = (keys.iter().filter(|path| !is_documented(path)))
        .map(|path| path.join("."))
        .collect();
    assert!(
        missing.is_empty(),
        "docs/configuration.md has no row for {missing:#?}"
    );
    Ok(())
}
