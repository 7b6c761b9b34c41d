//! Loading the kernel object, with fresh maps or with those that an earlier process pinned.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapData, MapInfo},
    programs::{ProgramFd, Xdp},
};
use xtr_common::{FANS, LAYOUT, Settings};

use super::{pins, shared::Shared, shortcuts::Shortcuts};
use crate::config::{
    node::{LogLevel, Node},
    xtr::Xtr,
};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/xtr.o");

pub const INGRESS: &str = "xtr_ingress";
pub const EGRESS: &str = "xtr_egress";
/// Entries for the gateway's own addresses and prefixes, beside the learnt ones.
const FIXED_ENTRIES: u32 = 4096;

pub struct Programs {
    ebpf: Ebpf,
    pub egress: ProgramFd,
    pub pins: Option<PathBuf>,
    /// Pinned by this process, and not yet in use by a pinned link.
    provisional: bool,
    pub logger: Option<aya_log::EbpfLogger<&'static dyn log::Log>>,
}

/// Every map, and its size if that is ours to choose.
fn maps(xtr: &Xtr) -> Vec<(String, Option<u32>)> {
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
        "settings", "ifaces", "ports", "counters", "budgets", "copies",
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

/// Why the pinned maps cannot be used as they are.
fn check_pinned(directory: &Path, maps: &[(String, Option<u32>)]) -> Result<()> {
    let settings = Map::Array(MapData::from_pin(directory.join("xtr_settings"))?);
    let layout = Shared::<Settings>::open(settings).map_or(0, |settings| settings.read(0).layout);
    anyhow::ensure!(
        layout == LAYOUT,
        "their layout is version {layout}, and this program's is {LAYOUT}"
    );
    for (name, size) in maps {
        let found = MapInfo::from_pin(directory.join(name))?.max_entries();
        anyhow::ensure!(
            size.is_none_or(|size| size == found),
            "[xtr.limits] has changed"
        );
    }
    Ok(())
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
        let maps = maps(xtr);
        let pins = node.pin.then(|| pins::prepare(node)).and_then(|directory| {
            directory
                .map_err(|cause| {
                    tracing::warn!("forwarding will stop when this process does: {cause:#}")
                })
                .ok()
        });
        let mut provisional = false;
        if let Some(directory) = &pins {
            let old = pins::list(directory, "xtr_");
            provisional = pins::list(directory, pins::LINK).is_empty();
            if !old.is_empty() {
                match check_pinned(directory, &maps) {
                    Ok(()) if !provisional => {
                        tracing::info!("adopting the maps pinned in {}", directory.display())
                    }
                    checked => {
                        if let Err(cause) = checked {
                            tracing::warn!(
                                "starting with new maps, since the pinned ones do not fit: {cause:#}"
                            );
                        }
                        old.iter()
                            .try_for_each(fs::remove_file)
                            .context("cannot remove the old pins")?;
                    }
                }
            }
        }
        let loaded = Self::load_object(&maps, pins.as_deref(), node.log_level == LogLevel::Trace);
        if let (Err(_), Some(directory), true) = (&loaded, &pins, provisional) {
            pins::remove_directory(directory)?;
        }
        let (mut ebpf, egress) = loaded
            .context("the kernel refused the XDP programs; `xtr doctor` checks what they need")?;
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
        debug: bool,
    ) -> Result<(Ebpf, ProgramFd)> {
        let debug = u8::from(debug);
        let mut loader = EbpfLoader::new();
        // The programs read no kernel structure, so they need no relocation.
        loader.btf(None).override_global("XTR_DEBUG", &debug, true);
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

    /// Each map can be taken once.
    pub fn map(&mut self, name: &str) -> Result<Map> {
        self.ebpf
            .take_map(name)
            .with_context(|| format!("the kernel object has no map {name}"))
    }

    pub fn ingress(&mut self) -> Result<&mut Xdp> {
        program(&mut self.ebpf, INGRESS)
    }

    /// The name, kernel ID and verified instructions of each program.
    pub fn describe(&self) -> Vec<(&'static str, u32, Option<u32>)> {
        let described = [INGRESS, EGRESS].into_iter().filter_map(|name| {
            let info = self.ebpf.program(name)?.info().ok()?;
            Some((name, info.id(), info.verified_instruction_count()))
        });
        described.collect()
    }

    /// From now on the pinned maps outlive this value.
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

/// The verifier's log runs to megabytes, and ends with its reason.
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
