//! Runs a program as root under one of Debian's kernels, in QEMU.
//!
//! The guest sees this machine's files, cannot change them, and has no network beyond itself. Its
//! processor is emulated, so it runs wherever QEMU does, and shows behaviour but never speed.

mod kernel;

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail};

pub use self::kernel::{Kernel, Series};
use crate::{apt, shell::Run};

const PACKAGES: [&str; 2] = ["kmod", "qemu-system-x86"];
/// The guest needs these modules to reach the host's files. It loads all others from there.
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];
/// The guest has two virtio-net cards on each cable: eth0 and eth1 on the first, and so on.
const CABLES: usize = 2;
/// A guest that is still running after this long is ended.
const TIME_LIMIT: &str = "20m";
/// `init` prints this before the job's exit status.
const STATUS_PREFIX: &str = "guest exit status: ";

/// Installs the programs that it takes to run a guest.
pub fn install() -> Result<()> {
    apt::install("QEMU", &PACKAGES)
}

/// Runs `command`, with its variables and in its directory, and gives each line that it prints to
/// `on_line`. Returns whether it succeeded.
pub fn run(kernel: &Kernel, command: &Command, mut on_line: impl FnMut(&str)) -> Result<bool> {
    let initramfs = make_initramfs(kernel, &job(kernel, command))?;
    let console = kernel.directory.join("console.log");
    let mut qemu = (qemu(kernel, &initramfs, &console).spawn()).context("cannot start QEMU")?;
    let mut succeeded = None;
    for line in BufReader::new(qemu.stdout.take().context("no pipe")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        match line.strip_prefix(STATUS_PREFIX) {
            Some(status) => succeeded = Some(status == "0"),
            None => on_line(&line),
        }
    }
    let ended = qemu.wait()?;
    let Some(succeeded) = succeeded else {
        bail!(
            "the guest did not start, crashed, or ran for more than {TIME_LIMIT} ({ended}); its \
             kernel's messages are in {}",
            console.display()
        );
    };
    Ok(succeeded)
}

/// Makes one word for the shell.
fn quote(word: impl AsRef<std::ffi::OsStr>) -> String {
    format!(
        "'{}'",
        word.as_ref().to_string_lossy().replace('\'', r"'\''")
    )
}

/// The script that the guest runs once the host's files are its root.
fn job(kernel: &Kernel, command: &Command) -> String {
    let modules = quote(kernel.directory.join("lib/modules"));
    let directory = quote(command.get_current_dir().unwrap_or(Path::new("/")));
    let variables = (command.get_envs())
        .filter_map(|(name, value)| Some(format!("{}={}", quote(name), quote(value?))));
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let line = Vec::from_iter(variables.chain(words.map(quote))).join(" ");
    format!(
        "set -e
         mkdir -p /lib/modules
         /run/busybox mount --bind {modules} /lib/modules
         /sbin/modprobe tun
         /run/busybox ip link set lo up
         cd {directory}
         exec env XTR_GUEST=1 HOME=/run/tmp TMPDIR=/run/tmp {line}\n"
    )
}

/// Packs busybox, the boot modules, `init` and the job into the guest's first file system.
fn make_initramfs(kernel: &Kernel, job: &str) -> Result<PathBuf> {
    let tree = kernel.directory.join("initramfs");
    if tree.exists() {
        fs::remove_dir_all(&tree)?;
    }
    fs::create_dir_all(tree.join("modules"))?;
    for (index, module) in kernel.module_files(&BOOT_MODULES)?.iter().enumerate() {
        let name = module.file_name().unwrap_or_default().display();
        fs::copy(module, tree.join(format!("modules/{index:02}-{name}")))?;
    }
    fs::copy(kernel.busybox(), tree.join("busybox"))?;
    fs::write(tree.join("job"), job)?;
    fs::write(tree.join("init"), include_str!("init"))?;
    fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
    Command::new("sh")
        .args([
            "-c",
            "find . | ./busybox cpio -o -H newc > ../initramfs.cpio",
        ])
        .current_dir(&tree)
        .run()?;
    Ok(tree.with_extension("cpio"))
}

fn qemu(kernel: &Kernel, initramfs: &Path, console: &Path) -> Command {
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", TIME_LIMIT, "qemu-system-x86_64"])
        .args(["-nodefaults", "-no-reboot", "-display", "none"])
        .args(["-accel", "tcg", "-cpu", "max", "-m", "3G"])
        // While the guest works, its clock counts a nanosecond for each instruction. So it meets its
        // deadlines as a 1 GHz processor would, however slow or busy this machine is.
        .args(["-icount", "shift=0"])
        .arg("-kernel")
        .arg(kernel.image())
        .arg("-initrd")
        .arg(initramfs)
        // The self-tests and mitigations would only slow the emulation down.
        .args([
            "-append",
            "console=ttyS0 quiet panic=-1 cryptomgr.notests mitigations=off",
        ])
        .args(["-serial", &format!("file:{}", console.display())])
        .args(["-serial", "stdio"])
        .args(["-device", "virtio-rng-pci"])
        .arg("-virtfs")
        .arg("local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap")
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    for card in 0..2 * CABLES {
        let cable = card / 2;
        qemu.args(["-netdev", &format!("hubport,id=card{card},hubid={cable}")]);
        qemu.args([
            "-device",
            &format!("virtio-net-pci,netdev=card{card},romfile="),
        ]);
    }
    qemu
}
