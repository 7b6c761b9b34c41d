//! Which sources make each committed BPF object, and their digest. `build.rs` checks the digest and
//! `cargo xtask build-ebpf` writes it; both include this file.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};

pub struct Object {
    /// As `cargo xtask build-ebpf` takes it, and the stem of its files in this directory.
    pub name: &'static str,
    /// Paths are relative to the workspace.
    pub main: &'static str,
    pub sources: &'static [&'static str],
    except: Option<&'static str>,
}

pub const OBJECTS: [Object; 2] = [
    Object {
        name: "xtr",
        main: "xtr-ebpf/src/main.rs",
        sources: &["xtr-ebpf/src", "xtr-common/src"],
        except: Some("xtr-ebpf/src/lab"),
    },
    Object {
        name: "lab",
        main: "xtr-ebpf/src/lab/main.rs",
        sources: &["xtr-ebpf/src/lab"],
        except: None,
    },
];

impl Object {
    pub fn path(&self, workspace: &Path) -> PathBuf {
        workspace.join(format!("xtr-user/bpf/{}.o", self.name))
    }

    pub fn digest_path(&self, workspace: &Path) -> PathBuf {
        self.path(workspace).with_extension("digest")
    }

    /// Covers the names and text of the Rust files, whatever their line endings.
    pub fn digest(&self, workspace: &Path) -> io::Result<String> {
        let mut files = Vec::new();
        for directory in self.sources {
            self.list(workspace, directory, &mut files)?;
        }
        files.sort();
        let mut hash = Sha256::new();
        for file in files {
            let text = fs::read_to_string(workspace.join(&file))?.replace("\r\n", "\n");
            hash.update(format!("{file}\0{text}\0"));
        }
        Ok(hash.finalize().iter().map(|b| format!("{b:02x}")).collect())
    }

    fn list(&self, workspace: &Path, directory: &str, files: &mut Vec<String>) -> io::Result<()> {
        if self.except == Some(directory) {
            return Ok(());
        }
        for entry in fs::read_dir(workspace.join(directory))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let path = format!("{directory}/{name}");
            if entry.file_type()?.is_dir() {
                self.list(workspace, &path, files)?;
            } else if name.ends_with(".rs") && !name.starts_with('.') {
                files.push(path);
            }
        }
        Ok(())
    }
}
