//! Open Overlay Router, as a tunnel router with one static mapping.

use std::{fs, path::Path, process::Command};

use anyhow::{Result, ensure};
use tempfile::TempDir;
use xtr::lab::{Link, Process, wait_until};

/// An EID prefix and its RLOC.
type Site<'a> = (&'a str, &'a str);

pub struct Oor {
    pub process: Process,
    _files: TempDir,
}

pub fn start(binary: &Path, underlay: &Link, ours: Site, theirs: Site) -> Result<Oor> {
    let files = TempDir::new()?;
    let (config, log) = (files.path().join("oor.conf"), files.path().join("log"));
    let mapping = |(prefix, rloc): Site| {
        format!(
            "{{ eid-prefix = {prefix}\nrloc-address {{ address = {rloc}\npriority = 1\nweight = 100 }} }}"
        )
    };
    // It insists on a mapping system, but needs no answer from it.
    let settings = format!(
        "operating-mode = xTR
         rloc-probing {{ rloc-probe-interval = 0 }}
         map-resolver = {{ {peer} }}
         map-server {{ address = {peer}\nkey-type = 1\nkey = unused\nproxy-reply = off }}
         database-mapping {}
         static-map-cache {}\n",
        mapping(ours),
        mapping(theirs),
        peer = theirs.1,
    );
    fs::write(&config, settings)?;
    underlay.route("default", theirs.1)?.netns.forward()?;
    let mut command = Command::new(binary);
    let output = fs::File::create(&log)?;
    command.arg("-f").arg(config).stdout(output);
    let mut process = underlay.netns.spawn(command)?;
    wait_until("OOR to make its tunnel interface", || {
        let said = || fs::read_to_string(&log).unwrap_or_default();
        ensure!(process.0.try_wait()?.is_none(), "OOR ended: {}", said());
        Ok(underlay.netns.link("lispTun0").is_ok())
    })?;
    Ok(Oor {
        process,
        _files: files,
    })
}
