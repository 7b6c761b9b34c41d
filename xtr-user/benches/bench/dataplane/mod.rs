//! Packet rates on one core, in a closed loop, beside what the kernel offers.

mod holding;
mod million;
mod paths;
pub mod reaction;
mod rig;

use anyhow::{Context, Result, ensure};

use self::paths::{LARGE, Path, SMALL, V4, V6};
use crate::{
    Options,
    cores::cores,
    results::{Results, median},
};

const BARE: &str = "bare XDP redirect";
const VXLAN_ENCAP: &str = "kernel VXLAN encap";
const VXLAN_DECAP: &str = "kernel VXLAN decap";
const ENCAP: &str = "xtr encap";
const DECAP: &str = "xtr decap";
const TWO_CORES: &str = "xtr encap, two cores";
const MANY_HOSTS: &str = "xtr encap, a million hosts";
const FOUR_COPIES: &str = "xtr encap, 4 copies";

/// What is compared with what, and the least that the ratio should be.
const TARGETS: &[(&str, &str, f64)] = &[
    (ENCAP, VXLAN_ENCAP, 6.0),
    (DECAP, VXLAN_DECAP, 6.0),
    (ENCAP, BARE, 0.75),
    (DECAP, BARE, 0.75),
    (FOUR_COPIES, VXLAN_ENCAP, 5.0),
    (MANY_HOSTS, ENCAP, 0.6),
    (TWO_CORES, ENCAP, 1.7),
];

type Maker<'a> = (&'static str, Box<dyn FnOnce() -> Result<Path> + 'a>);

fn makers(options: &Options) -> Result<Vec<Maker<'_>>> {
    let unicast = |family, load, cores| Box::new(move || paths::xtr_unicast(family, load, cores));
    let copies = |count| Box::new(move || paths::xtr_replication(count));
    let million = options.size(1_000_000, 10_000);
    let many = |host_bits| Box::new(move || million::xtr_encap(million, host_bits));
    let mut makers: Vec<Maker> = vec![
        (BARE, Box::new(paths::bare_redirect)),
        ("kernel routing", Box::new(paths::kernel_routing)),
        (VXLAN_ENCAP, Box::new(|| paths::vxlan_encap(SMALL))),
        (VXLAN_DECAP, Box::new(paths::vxlan_decap)),
        (
            "kernel VXLAN encap, 1,400 bytes",
            Box::new(|| paths::vxlan_encap(LARGE)),
        ),
        (ENCAP, unicast(V4, V4.encap(SMALL), 1)),
        (DECAP, unicast(V4, V4.decap(SMALL), 1)),
        ("xtr encap, IPv6 in IPv6", unicast(V6, V6.encap(SMALL), 1)),
        ("xtr decap, IPv6 in IPv6", unicast(V6, V6.decap(SMALL), 1)),
        ("xtr encap, 1,400 bytes", unicast(V4, V4.encap(LARGE), 1)),
        ("xtr decap, 1,400 bytes", unicast(V4, V4.decap(LARGE), 1)),
        (MANY_HOSTS, many(0)),
        ("xtr encap, a million prefixes", many(3)),
        ("xtr as an RTR", Box::new(paths::xtr_rtr)),
        ("xtr encap, 2 copies", copies(2)),
        (FOUR_COPIES, copies(4)),
        ("xtr encap, 8 copies", copies(8)),
        ("xtr encap, 16 copies", copies(16)),
    ];
    if cores()?.len() > 1 {
        makers.push((TWO_CORES, unicast(V4, V4.encap(SMALL), 2)));
    }
    if let Some(binary) = &options.oor {
        makers.push(("OOR encap", Box::new(|| paths::oor_encap(binary))));
    }
    makers.retain(|(name, _)| {
        options.path.is_empty() || options.path.iter().any(|asked| asked == name)
    });
    Ok(makers)
}

struct Measured {
    name: &'static str,
    path: Path,
    /// In one repeat; enough for every path to take equally long.
    packets: u64,
    rates: Vec<f64>,
}

impl Measured {
    fn new((name, make): Maker, seconds: f64) -> Result<Self> {
        const TRIAL: u64 = 20_000;
        let mut path = make().context(name)?;
        let rate = path.rig.run(TRIAL).context(name)?;
        Ok(Self {
            name,
            packets: TRIAL.max((rate * seconds) as u64 / path.rig.frames_per_packet()),
            path,
            rates: Vec::new(),
        })
    }

    fn repeat(&mut self) -> Result<()> {
        let rate = self.path.rig.run(self.packets).context(self.name)?;
        self.rates.push(rate);
        Ok(())
    }
}

/// A path that fails gets no figure, and fails the section once the others are measured.
pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    let (repeats, seconds) = options.size((25, 0.15), (3, 0.05));
    let (mut all, mut failures) = (Vec::new(), Vec::new());
    for maker in makers(options)? {
        match Measured::new(maker, seconds) {
            Ok(measured) => all.push(measured),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    // In turn, so that a slow moment of the machine is not one path's bad luck.
    for _ in 0..repeats {
        all.retain_mut(|one| {
            one.repeat()
                .map_err(|e| failures.push(format!("{e:#}")))
                .is_ok()
        });
    }
    report(&all, results);
    drop(all);
    if options.path.is_empty() {
        failures.extend(
            holding::run(options, results)
                .err()
                .map(|e| format!("{e:#}")),
        );
    }
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

fn report(all: &[Measured], results: &mut Results) {
    let rate = |name: &str| {
        let found = all.iter().find(|one| one.name == name);
        found.map(|one| median(one.rates.clone()))
    };
    for one in all {
        results.add(one.name, median(one.rates.clone()) / 1e6, "Mpps");
    }
    for &(ours, theirs, least) in TARGETS {
        if let (Some(a), Some(b)) = (rate(ours), rate(theirs)) {
            (results.add(format!("{ours} / {theirs}"), a / b, "times")).at_least(least);
        }
    }
    for one in all.iter().filter(|one| one.name != TWO_CORES) {
        let each = 1e9 / median(one.rates.clone());
        results.add(format!("{}, with the reflector", one.name), each, "ns");
    }
}
