//! Loading the kernel object, with fresh maps or with those that an earlier process pinned.

mod btf;
mod counters;
mod drops;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapData, MapInfo},
    programs::{ProgramFd, SchedClassifier, Xdp},
};
use xtr_common::{DeviceIdentity, FANS, LAYOUT, Settings};

use super::{
    driver, pins,
    shared::{MappedArray, Plain},
    shortcuts::Shortcuts,
};
use crate::config::{
    node::{LogLevel, Node},
    xtr::Xtr,
};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/xtr.o");

const INGRESS: &str = "xtr_ingress";
const EGRESS: &str = "xtr_egress";
/// The tables have this much room for the gateway's own addresses and prefixes, beside the learnt ones.
const FIXED_ENTRIES: u32 = 4096;

/// The loaded kernel programs, and those of their maps that nobody has taken yet.
pub struct Programs {
    ebpf: Ebpf,
    pub egress: ProgramFd,
    /// The directory of the pins, unless nothing is pinned.
    pub pins: Option<PathBuf>,
    /// Whether no pinned link uses the pinned maps yet, so that a start that fails must remove them.
    provisional: bool,
    pub logger: Option<aya_log::EbpfLogger<&'static dyn log::Log>>,
}

/// Every map that is pinned, and its size if that is ours to choose. A map that is added here is
/// created empty beside those that an earlier release pinned.
fn pinned_maps(xtr: &Xtr) -> Vec<(String, Option<u32>)> {
    let limits = &xtr.limits;
    let remote = limits.map_cache + FIXED_ENTRIES;
    let local = limits.neighbours + limits.stations + FIXED_ENTRIES;
    let sized = [
        ("hosts4", remote),
        ("hosts6", remote),
        ("quick4", Shortcuts::buckets_for(remote)),
        ("own_quick4", Shortcuts::buckets_for(local)),
        ("nets4", remote),
        ("nets6", remote),
        ("channels", limits.groups),
        ("own_hosts4", local),
        ("own_hosts6", local),
        ("own_nets4", local),
        ("own_nets6", local),
        ("clients", FIXED_ENTRIES),
        ("groups", limits.groups + 1),
        ("sets", limits.groups + 1),
        ("hops", limits.hops() + 1),
        ("stations", limits.stations + 1),
        ("peers", limits.locators),
        ("events", 256 << 10),
        ("misses", 512 << 10),
        ("slow", 2 << 20),
    ];
    let fixed = [
        "settings",
        "ifaces",
        "ports",
        "port_caps",
        "bond_ports",
        "counters",
        "budgets",
        "copies",
        "numbers",
    ];
    let sized = sized
        .into_iter()
        .map(|(name, size)| (format!("xtr_{name}"), Some(size)));
    let fixed = fixed
        .into_iter()
        .map(|name| format!("xtr_{name}"))
        .chain((0..FANS).map(|n| format!("xtr_fan{n}")));
    sized.chain(fixed.map(|name| (name, None))).collect()
}

/// Fails, with the reason, if the maps that are pinned cannot be adopted.
fn check_pinned(directory: &Path, maps: &[(String, Option<u32>)]) -> Result<()> {
    let settings = Map::Array(MapData::from_pin(directory.join("xtr_settings"))?);
    let layout =
        MappedArray::<Settings>::open(settings).map_or(0, |settings| settings.read(0).layout);
    anyhow::ensure!(
        layout == LAYOUT,
        "their layout is version {layout}, and this program's is {LAYOUT}"
    );
    for (name, size) in maps {
        let pin = directory.join(name);
        if !pin.exists() {
            continue;
        }
        let found = MapInfo::from_pin(pin)?.max_entries();
        anyhow::ensure!(
            size.is_none_or(|size| size == found),
            "[xtr.limits] has changed"
        );
    }
    Ok(())
}

/// Leaves the pinned maps to be adopted if they fit and a pinned link uses them, and else unpins them.
fn adopt_or_unpin(directory: &Path, maps: &[(String, Option<u32>)], in_use: bool) -> Result<()> {
    let old = pins::list(directory, "xtr_");
    if old.is_empty() {
        return Ok(());
    }
    match check_pinned(directory, maps) {
        Ok(()) if in_use => {
            tracing::info!("adopting the maps pinned in {}", directory.display());
            return Ok(());
        }
        Ok(()) => {}
        Err(cause) => {
            tracing::warn!("starting with new maps, since the pinned ones do not fit: {cause:#}");
        }
    }
    old.iter()
        .try_for_each(fs::remove_file)
        .context("cannot remove the old pins")
}

/// Fails early, and by name, without the capabilities that everything else needs.
fn require_privileges() -> Result<()> {
    const SYS_ADMIN: u32 = 21;
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let Some(effective) = effective else {
        return Ok(());
    };
    let has = |bit: u32| effective >> bit & 1 == 1;
    let needed = [
        ("CAP_NET_ADMIN", 12),
        ("CAP_NET_RAW", 13),
        ("CAP_PERFMON", 38),
        ("CAP_BPF", 39),
    ];
    let missing = needed
        .iter()
        .filter(|&&(_, bit)| !(has(bit) || bit > SYS_ADMIN && has(SYS_ADMIN)));
    let missing: Vec<_> = missing.map(|(name, _)| *name).collect();
    if !missing.is_empty() {
        bail!(
            "a tunnel router needs privileges that this process lacks ({}); run it as root, with sudo, or by its systemd unit",
            missing.join(", ")
        );
    }
    Ok(())
}

impl Programs {
    pub fn load(node: &Node, xtr: &Xtr) -> Result<Self> {
        require_privileges()?;
        let maps = pinned_maps(xtr);
        let pins = node.pin.then(|| pins::prepare(node)).and_then(|directory| {
            directory
                .map_err(|cause| {
                    tracing::warn!("forwarding will stop when this process does: {cause:#}")
                })
                .ok()
        });
        let (mut provisional, mut old_counts) = (false, None);
        if let Some(directory) = &pins {
            provisional = pins::list(directory, pins::LINK).is_empty();
            adopt_or_unpin(directory, &maps, !provisional)?;
            old_counts = counters::retire_if_resized(directory)?;
        }
        let identity = drops::device_identity();
        let loaded = Self::load_object(
            &maps,
            pins.as_deref(),
            identity.as_ref().copied().unwrap_or_default(),
            node.log_level == LogLevel::Trace,
        );
        if let (Err(_), Some(directory), true) = (&loaded, &pins, provisional) {
            pins::remove_directory(directory)?;
        }
        let (mut ebpf, egress) = loaded
            .context("the kernel refused the XDP programs; `xtr doctor` checks what they need")?;
        if let Some(counts) = old_counts {
            counters::carry_over(&mut ebpf, counts)?;
        }
        if let Err(cause) = identity.and_then(|_| drops::attach(&mut ebpf)) {
            tracing::warn!(
                "frames that a driver drops after a redirect will not be counted: {cause:#}"
            );
        }
        let logger = (node.log_level == LogLevel::Trace)
            .then(|| aya_log::EbpfLogger::init(&mut ebpf))
            .transpose()?;
        Ok(Self {
            ebpf,
            egress,
            pins,
            provisional,
            logger,
        })
    }

    fn load_object(
        maps: &[(String, Option<u32>)],
        pins: Option<&Path>,
        identity: DeviceIdentity,
        debug: bool,
    ) -> Result<(Ebpf, ProgramFd)> {
        let (debug, identity) = (u8::from(debug), Plain(identity));
        let pull_headers = u8::from(driver::may_pull_headers());
        let mut loader = EbpfLoader::new();
        // The programs need no relocation: `identity` says where the few kernel fields that they read are.
        loader
            .btf(None)
            .override_global("XTR_DEBUG", &debug, true)
            .override_global("XTR_DEVICE_IDENTITY", &identity, true)
            .override_global("XTR_PULL_HEADERS", &pull_headers, true);
        if debug == 0 {
            loader.map_max_entries("AYA_LOGS", 4096);
        }
        for (name, size) in maps {
            if let Some(size) = size {
                loader.map_max_entries(name, *size);
                match name.as_str() {
                    "xtr_quick4" => loader.override_global("XTR_BUCKETS", size, true),
                    "xtr_own_quick4" => loader.override_global("XTR_OWN_BUCKETS", size, true),
                    _ => &mut loader,
                };
            }
            if let Some(directory) = pins {
                loader.map_pin_path(name, directory.join(name));
            }
        }
        let mut ebpf = loader.load(OBJECT)?;
        load(program(&mut ebpf, INGRESS)?)?;
        let egress = program(&mut ebpf, EGRESS)?;
        load(egress)?;
        let egress = egress.fd()?.try_clone()?;
        Ok((ebpf, egress))
    }

    /// Takes a map out of the object, which can be done once for each.
    pub fn map(&mut self, name: &str) -> Result<Map> {
        self.ebpf
            .take_map(name)
            .with_context(|| format!("the kernel object has no map {name}"))
    }

    pub fn ingress(&mut self) -> Result<&mut Xdp> {
        program(&mut self.ebpf, INGRESS)
    }

    /// The program that gives frames back to the kernel. Its user loads it.
    pub fn reinject(&mut self) -> Result<&mut SchedClassifier> {
        let program = self.ebpf.program_mut("xtr_reinject");
        Ok(program
            .context("the kernel object has no program xtr_reinject")?
            .try_into()?)
    }

    /// The name, kernel ID and verified instructions of each program.
    pub fn describe(&self) -> Vec<(&'static str, u32, Option<u32>)> {
        let described = [INGRESS, EGRESS].into_iter().filter_map(|name| {
            let info = self.ebpf.program(name)?.info().ok()?;
            Some((name, info.id(), info.verified_instruction_count()))
        });
        described.collect()
    }

    /// Lets the pinned maps outlive this value, now that pinned links use them.
    pub fn keep_pins(&mut self) {
        self.provisional = false;
    }

    pub fn unpin(&mut self) -> Result<()> {
        self.pins.take().map_or(Ok(()), |directory| {
            pins::remove_directory(&directory).map(drop)
        })
    }
}

impl Drop for Programs {
    fn drop(&mut self) {
        if self.provisional {
            let _ = self.unpin();
        }
    }
}

/// Loads a program. An error keeps only the end of the verifier's log, which has the reason.
fn load(program: &mut Xdp) -> Result<()> {
    program.load().map_err(|error| {
        let log = error.to_string();
        let lines: Vec<_> = log.lines().collect();
        anyhow::anyhow!("{}", lines[lines.len().saturating_sub(8)..].join("\n"))
    })
}

fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    Ok(ebpf
        .program_mut(name)
        .with_context(|| format!("the kernel object has no program {name}"))?
        .try_into()?)
}
