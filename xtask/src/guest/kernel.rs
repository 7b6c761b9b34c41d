//! Fetches one of Debian's kernels and unpacks it under `target/guest`. Nothing is installed.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::{
    apt,
    shell::{self, Run},
};

/// No guest has a use for these modules, and leaving them out halves the time of unpacking.
const UNUSED_MODULES: [&str; 8] = [
    "sound",
    "drivers/gpu",
    "drivers/iio",
    "drivers/infiniband",
    "drivers/media",
    "drivers/net/ethernet",
    "drivers/scsi",
    "drivers/staging",
];

/// A series of Linux that Debian 12 maintains.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Series {
    #[value(name = "6.1")]
    Linux6_1,
    #[value(name = "6.12")]
    Linux6_12,
}

impl Series {
    fn number(self) -> &'static str {
        match self {
            Self::Linux6_1 => "6.1",
            Self::Linux6_12 => "6.12",
        }
    }

    /// The package of the newest revision, which is the one that Debian's metapackage depends on.
    /// Debian withdraws old revisions, so none can be named here.
    fn package(self) -> Result<String> {
        let number = self.number();
        let metapackages = [&format!("linux-image-{number}-amd64"), "linux-image-amd64"];
        (metapackages.into_iter().flat_map(apt::dependencies))
            .find(|package| package.starts_with(&format!("linux-image-{number}.")))
            .with_context(|| {
                format!("apt offers no Linux {number}; guests need Debian 12 on amd64")
            })
    }
}

/// An unpacked kernel, with its modules and a static busybox to start it with.
pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    pub directory: PathBuf,
}

impl Kernel {
    /// Downloads the series' newest kernel, unless it is there already.
    pub fn fetch(series: Series) -> Result<Self> {
        // The package lists may be missing, or name a revision that has been withdrawn.
        Self::fetch_listed(series).or_else(|cause| {
            eprintln!("Updating the package lists, because {cause:#}");
            apt::update()?;
            Self::fetch_listed(series)
        })
    }

    fn fetch_listed(series: Series) -> Result<Self> {
        let package = series.package()?;
        let release = package.trim_start_matches("linux-image-").to_owned();
        let directory = shell::target_dir().join("guest").join(&release);
        if !directory.exists() {
            eprintln!("Downloading {package} into {}", directory.display());
            // An interrupted download must not pass for a whole one.
            let partial = directory.with_file_name(format!("{release}.partial"));
            if partial.exists() {
                fs::remove_dir_all(&partial)?;
            }
            fs::create_dir_all(&partial)?;
            unpack(&package, &partial)?;
            unpack("busybox-static", &partial)?;
            (Command::new("/sbin/depmod").arg("--basedir").arg(&partial))
                .arg(&release)
                .run()?;
            fs::rename(&partial, &directory)?;
        }
        Ok(Self { release, directory })
    }

    pub fn image(&self) -> PathBuf {
        (self.directory).join(format!("boot/vmlinuz-{}", self.release))
    }

    pub fn busybox(&self) -> PathBuf {
        self.directory.join("bin/busybox")
    }

    /// The files of these modules and of those that they need, in the order in which they load.
    pub fn module_files(&self, modules: &[&str]) -> Result<Vec<PathBuf>> {
        let plan = Command::new("/sbin/modprobe")
            .args(["--show-depends", "--all", "--set-version", &self.release])
            .arg("--dirname")
            .arg(&self.directory)
            .args(modules)
            .read()?;
        let mut files = Vec::new();
        for file in plan.lines().filter_map(|line| line.strip_prefix("insmod ")) {
            let file = PathBuf::from(file.trim_end());
            if !files.contains(&file) {
                files.push(file);
            }
        }
        Ok(files)
    }
}

/// Downloads a package, which apt verifies, and puts its files in a directory.
fn unpack(package: &str, directory: &Path) -> Result<()> {
    Command::new("apt-get")
        .args(["-qq", "-o", "APT::Sandbox::User=root", "download", package])
        .current_dir(directory)
        .run()?;
    let archive = (fs::read_dir(directory)?.flatten().map(|entry| entry.path()))
        .find(|path| path.extension().is_some_and(|extension| extension == "deb"))
        .with_context(|| format!("apt-get downloaded no file for {package}"))?;
    let mut reader = (Command::new("dpkg-deb").arg("--fsys-tarfile").arg(&archive))
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start dpkg-deb")?;
    let written = Command::new("tar")
        .arg("--extract")
        .args(UNUSED_MODULES.map(|modules| format!("--exclude=kernel/{modules}")))
        .current_dir(directory)
        .stdin(reader.stdout.take().context("no pipe")?)
        .status();
    ensure!(
        reader.wait()?.success() && written?.success(),
        "cannot unpack {}",
        archive.display()
    );
    Ok(fs::remove_file(archive)?)
}
