//! The last release's binary, which this build must work beside and take over from.

use std::{
    env,
    fs::{self, File},
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::support::skip;

const COMMIT: &str = "8782b52";
/// Names a ready binary of that commit, which saves building it.
const VARIABLE: &str = "XTR_RELEASED";

/// The release's `xtr`. The first call builds it from the repository's history, and keeps it in the
/// target directory. Without that history the test is skipped, and this is `None`. Call it
/// before the test takes its turn, so that no other test waits for the compiler.
pub fn binary() -> Result<Option<PathBuf>> {
    if !nix::unistd::geteuid().is_root() {
        skip("root");
        return Ok(None);
    }
    if let Some(ready) = env::var_os(VARIABLE) {
        let failure = || format!("{VARIABLE} names no file; unset it to build {COMMIT}");
        return fs::canonicalize(ready).map(Some).with_context(failure);
    }
    let name = format!("xtr-{COMMIT}");
    let temporary = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let target = temporary.parent().context("there is no target directory")?;
    let built = target.join("debug").join(&name);
    // Whoever comes second waits here for the first one's build.
    let turn = File::open(temporary)?;
    turn.lock()?;
    if built.is_file() {
        return Ok(Some(built));
    }

    let owner = fs::metadata(target)?;
    let (source, archive) = (temporary.join(&name), temporary.join(format!("{name}.tar")));
    let mut git = as_owner("git", &owner);
    git.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    git.args(["archive", "--output"]).arg(&archive).arg(COMMIT);
    if run(&mut git).is_err() {
        skip(&format!("git and commit {COMMIT}, or {VARIABLE}"));
        return Ok(None);
    }
    fs::create_dir_all(&source)?;
    chown(&source, Some(owner.uid()), Some(owner.gid()))?;
    let mut tar = as_owner("tar", &owner);
    run(tar.current_dir(&source).arg("-xf").arg(&archive))?;
    rename_binary(&source.join("xtr-user/Cargo.toml"), &name)?;

    let mut cargo = as_owner("nice", &owner);
    cargo.args(["-19", env!("CARGO"), "build", "--locked"]);
    cargo.current_dir(&source);
    cargo.args(["--bin", &name, "--target-dir"]).arg(target);
    // The dependencies are shared. A setting of their own keeps Cargo from taking the release's two
    // crates for this checkout's, and from overwriting those.
    for package in ["xtr-common", "xtr-user"] {
        cargo.arg(format!(
            "--config=profile.dev.package.{package}.codegen-units=17"
        ));
    }
    run(cargo.env("CARGO_INCREMENTAL", "0"))?;
    fs::remove_dir_all(source)?;
    fs::remove_file(archive)?;
    Ok(Some(built))
}

/// Under its own name, the release would replace this build's binary.
fn rename_binary(manifest: &Path, name: &str) -> Result<()> {
    let mut table: toml::Table = fs::read_to_string(manifest)?.parse()?;
    table["bin"][0]["name"] = name.into();
    Ok(fs::write(manifest, table.to_string())?)
}

/// The tests run as root, but the checkout and the toolchain are those of whoever compiled them.
fn as_owner(program: &str, owner: &fs::Metadata) -> Command {
    let mut command = Command::new(program);
    let compiled_with = [
        ("PATH", option_env!("PATH")),
        ("HOME", option_env!("HOME")),
        ("CARGO_HOME", option_env!("CARGO_HOME")),
        ("RUSTUP_HOME", option_env!("RUSTUP_HOME")),
        ("RUSTUP_TOOLCHAIN", option_env!("RUSTUP_TOOLCHAIN")),
    ];
    command.envs((compiled_with.into_iter()).filter_map(|(name, value)| Some((name, value?))));
    command.uid(owner.uid()).gid(owner.gid());
    command
}

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = (command.output()).with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed: {complaint}");
    Ok(())
}
