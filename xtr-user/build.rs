//! Refuses to build with a committed BPF object that is older than its sources.

use std::{env, fs, io, path::PathBuf};

#[path = "bpf/digest.rs"]
mod digest;

fn main() -> io::Result<()> {
    let package = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
    let workspace = package.join("..");
    println!("cargo::rerun-if-changed=bpf");
    for object in &digest::OBJECTS {
        // A copy of this crate alone has no sources to compare with.
        if !workspace.join(object.main).exists() || !object.path(&workspace).exists() {
            continue;
        }
        for directory in object.sources {
            println!("cargo::rerun-if-changed=../{directory}");
        }
        let recorded = fs::read_to_string(object.digest_path(&workspace)).unwrap_or_default();
        if recorded.trim() != object.digest(&workspace)? {
            let name = object.name;
            println!(
                "cargo::error=xtr-user/bpf/{name}.o was built from other sources than those in {}; \
                 run `cargo xtask build-ebpf {name}` and commit the result",
                object.sources.join(" and ")
            );
        }
    }
    Ok(())
}
