//! From facts to findings, each with its remedy.

mod drivers;

use serde::Serialize;

use super::{
    bypass,
    facts::{Facts, Interface, Kind, Plan, Side},
};
use crate::datapath::driver::Limit;

/// The programs need `bpf_xdp_load_bytes` and multi-buffer XDP, which came with this kernel.
const LOWEST_KERNEL: (u8, u8) = (5, 18);
/// Every link that carries IPv6 must take packets of this size (RFC 8200 §5).
const IPV6_MTU: u32 = 1280;

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// The router will not start, or will lose traffic.
    Fault,
    /// It may lose some kinds of traffic, or be slow.
    Warning,
    Note,
}

/// One thing that is wrong, or worth knowing.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    /// A stable name for scripts.
    pub check: &'static str,
    pub interface: Option<String>,
    pub problem: String,
    /// A command for root's shell, if a command can mend it.
    pub fix: Option<String>,
}

impl Finding {
    fn fix(&mut self, command: impl Into<String>) {
        self.fix = Some(command.into());
    }
}

/// Applies the rules, one `check_` method for each, and collects their findings.
struct Judge<'a> {
    plan: &'a Plan,
    facts: &'a Facts,
    /// The interface that findings are about.
    subject: Option<(&'a str, Side)>,
    findings: Vec<Finding>,
}

/// Judges a machine for a plan. The gravest findings come first.
pub fn judge(plan: &Plan, facts: &Facts) -> Vec<Finding> {
    let mut judge = Judge {
        plan,
        facts,
        subject: None,
        findings: Vec::new(),
    };
    judge.check_machine();
    judge.check_forwarding();
    for notice in &facts.bypasses {
        judge.find(
            Severity::Warning,
            bypass::check(notice),
            &notice.to_string(),
        );
    }
    for (name, side) in judge.examined_interfaces() {
        judge.subject = Some((name, side));
        judge.check_interface(name, side);
    }
    judge.findings.sort_by_key(|finding| finding.severity);
    judge.findings
}

/// Quotes a word for the shell, if it needs that.
fn quote(word: &str) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_./=".contains(c);
    match word.chars().all(plain) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

impl<'a> Judge<'a> {
    /// Adds a finding. Nothing is a fault on an interface that the router may never use.
    fn find(&mut self, severity: Severity, check: &'static str, problem: &str) -> &mut Finding {
        let may_go_unused = self.subject.is_some_and(|(_, side)| side == Side::Unknown);
        self.findings.push_mut(Finding {
            severity: match may_go_unused {
                true => severity.max(Severity::Warning),
                false => severity,
            },
            check,
            interface: self.subject.map(|(name, _)| name.into()),
            problem: problem.into(),
            fix: None,
        })
    }

    /// The interfaces to examine.
    fn examined_interfaces(&self) -> Vec<(&'a str, Side)> {
        match &self.plan.interfaces {
            Some(named) => named.iter().map(|(n, side)| (n.as_str(), *side)).collect(),
            None => (self.facts.interfaces.iter())
                .filter(|interface| interface.up && interface.ethernet)
                .map(|interface| (interface.name.as_str(), Side::Unknown))
                .collect(),
        }
    }

    fn named(&self, name: &str) -> Option<&'a Interface> {
        self.facts.interfaces.iter().find(|i| i.name == name)
    }

    /// A release whose name cannot be read is taken to be new.
    fn kernel_is_before(&self, version: (u8, u8)) -> bool {
        let mut numbers = self.facts.kernel.split(|c: char| !c.is_ascii_digit());
        let mut number = || numbers.next()?.parse::<u8>().ok();
        number()
            .zip(number())
            .is_some_and(|running| running < version)
    }

    fn check_machine(&mut self) {
        let facts = self.facts;
        if self.kernel_is_before(LOWEST_KERNEL) {
            let (major, minor) = LOWEST_KERNEL;
            let problem = format!(
                "Linux {} is too old: the router needs {major}.{minor} for bpf_xdp_load_bytes and \
                 multi-buffer XDP. Install a newer kernel and reboot; on Debian 12 or later:",
                facts.kernel
            );
            (self.find(Severity::Fault, "kernel", &problem))
                .fix("apt-get install linux-image-$(dpkg --print-architecture)");
        }
        if !facts.privileged {
            let problem = "Without root, XDP programs and veth peers cannot be examined.";
            (self.find(Severity::Note, "privileges", problem)).fix("sudo xtr doctor");
        }
        if !facts.has_tun {
            let problem =
                "/dev/net/tun is missing, so the gateway's own packets cannot use the overlay.";
            (self.find(Severity::Warning, "tun", problem)).fix(
                "modprobe tun; mkdir -p /dev/net; [ -e /dev/net/tun ] || mknod /dev/net/tun c 10 200",
            );
        }
        if !facts.has_btf {
            let problem = "This kernel was built without CONFIG_DEBUG_INFO_BTF, so frames that a driver \
                           drops after XDP has forwarded them are not counted.";
            self.find(Severity::Note, "btf", problem);
        }
        if let Some(pin_dir) = &self.plan.pin_dir
            && !facts.pin_dir_is_bpffs
        {
            let shown = pin_dir.to_string_lossy();
            let (severity, effect, place) = match pin_dir.starts_with("/sys/fs/bpf") {
                true => (
                    Severity::Note,
                    "a router run as root mounts one",
                    "/sys/fs/bpf".into(),
                ),
                false => (
                    Severity::Fault,
                    "with nowhere to pin, forwarding stops whenever the router's process does",
                    quote(&shown),
                ),
            };
            let problem = format!("{shown} is not on a BPF file system; {effect}.");
            (self.find(severity, "bpffs", &problem))
                .fix(format!("mount --mkdir -t bpf bpf {place}"));
        }
    }

    fn check_forwarding(&mut self) {
        let (severity, loss) = match self.plan.needs_forwarding {
            true => (Severity::Fault, "this PETR cannot deliver its packets"),
            false => (
                Severity::Warning,
                "packets for destinations outside LISP are dropped; LISP traffic is not affected",
            ),
        };
        for (family, on, sysctl) in [
            ("IPv4", Some(self.facts.forwards_ipv4), "ipv4.ip_forward"),
            ("IPv6", self.facts.forwards_ipv6, "ipv6.conf.all.forwarding"),
        ] {
            if on == Some(false) {
                let problem = format!("{family} forwarding is off, so {loss}.");
                (self.find(severity, "forwarding", &problem))
                    .fix(format!("sysctl -w net.{sysctl}=1"));
            }
        }
    }

    fn check_interface(&mut self, name: &str, side: Side) {
        let Some(interface) = self.named(name) else {
            let names: Vec<_> = (self.facts.interfaces.iter().map(|i| i.name.as_str())).collect();
            let problem = format!(
                "There is no such interface; there are {}.",
                names.join(", ")
            );
            self.find(Severity::Fault, "missing", &problem);
            return;
        };
        if !interface.ethernet {
            let problem = "It carries no Ethernet frames, and the router reads only those.";
            self.find(Severity::Fault, "not_ethernet", problem);
            return;
        }
        if !interface.up {
            (self.find(Severity::Fault, "down", "It is down."))
                .fix(format!("ip link set dev {} up", quote(name)));
        }
        if interface.rp_filter == 1 {
            let problem = "Strict rp_filter drops the packets that reach the kernel from EIDs \
                           whose route points elsewhere, as those of remote and roaming EIDs do.";
            // With slashes, sysctl takes a dot as part of the interface's name.
            let setting = quote(&format!("net/ipv4/conf/{name}/rp_filter=2"));
            (self.find(Severity::Warning, "rp_filter", problem))
                .fix(format!("sysctl -w {setting}"));
        }
        self.check_stacking(interface);
        self.check_mode(interface);
        self.check_jumbo_frames(interface);
        self.check_other_program(interface);
        self.check_offloads(interface);
        self.check_veth_peer(interface);
        self.check_mtu(interface, side);
    }

    fn check_stacking(&mut self, interface: &'a Interface) {
        if let Some(master) = interface.master.as_deref().and_then(|m| self.named(m)) {
            let (check, kind) = match master.kind {
                Kind::Bond => ("bond_port", "bond"),
                Kind::Bridge => ("bridge_port", "bridge"),
                _ => return,
            };
            let problem = format!(
                "It is a port of the {kind} {0}, which holds the addresses and routes. Name {0} in \
                 [xtr] instead, or take the port out:",
                master.name
            );
            (self.find(Severity::Fault, check, &problem)).fix(format!(
                "ip link set dev {} nomaster",
                quote(&interface.name)
            ));
        }
    }

    fn check_other_program(&mut self, interface: &'a Interface) {
        let Some(program) = &interface.program else {
            return;
        };
        let (severity, which) = match &program.name {
            Some(name) if name.starts_with("xtr_") => return,
            Some(name) => (Severity::Fault, format!("Another XDP program, {name},")),
            None => (Severity::Note, "An XDP program, perhaps xtr's own,".into()),
        };
        let problem = format!(
            "{which} is attached with id {}, and an interface takes only one. Stop its owner, or:",
            program.id
        );
        let hook = if program.generic {
            "xdpgeneric"
        } else {
            "xdpdrv"
        };
        (self.find(severity, "other_xdp_program", &problem)).fix(match program.link {
            Some(link) => format!("bpftool link detach id {link}"),
            None => format!("ip link set dev {} {hook} off", quote(&interface.name)),
        });
    }

    fn check_offloads(&mut self, interface: &'a Interface) {
        let switch_off = |offload| format!("ethtool -K {} {offload} off", quote(&interface.name));
        if interface.offloads.lro {
            let problem = "LRO merges packets before XDP sees them, and most drivers refuse \
                           native XDP while it is on.";
            self.find(Severity::Warning, "lro", problem)
                .fix(switch_off("lro"));
        }
        if interface.offloads.gro && self.runs_generic(interface) {
            let problem = "In generic mode, GRO merges TCP segments into packets too large to \
                           encapsulate in XDP, so they take the slow path.";
            self.find(Severity::Warning, "gro", problem)
                .fix(switch_off("gro"));
        }
        let carried =
            |i: &&Interface| i.kind == Kind::Vlan && i.parent.as_ref() == Some(&interface.name);
        if let Some(vlan) = self.facts.interfaces.iter().find(carried)
            && interface.offloads.rx_vlan
        {
            let problem = format!(
                "The NIC strips VLAN tags before XDP sees them, so frames for {} look like this \
                 interface's own.",
                vlan.name
            );
            self.find(Severity::Fault, "rx_vlan", &problem)
                .fix(switch_off("rxvlan"));
        }
    }

    fn check_veth_peer(&mut self, interface: &'a Interface) {
        if interface.kind != Kind::Veth {
            return;
        }
        let Some(peer) = &interface.peer else {
            let problem = "The other end of this veth is out of reach. There it needs \
                           `ethtool -K PEER tx off gro on`, or TCP fails and frames vanish.";
            self.find(Severity::Warning, "veth_peer_unknown", problem);
            return;
        };
        let enter = (peer.namespace.as_ref())
            .map(|path| format!("nsenter --net={} ", quote(&path.to_string_lossy())));
        let ethtool = format!(
            "{}ethtool -K {}",
            enter.unwrap_or_default(),
            quote(&peer.name)
        );
        if peer.offloads.tx_checksum {
            let problem = format!(
                "Its veth peer {} leaves checksums unfinished, so ping works and TCP fails.",
                peer.name
            );
            self.find(Severity::Fault, "veth_tx_checksum", &problem)
                .fix(format!("{ethtool} tx off"));
        }
        if peer.has_program || self.runs_generic(interface) {
            return;
        }
        if !peer.offloads.gro {
            let problem = format!(
                "Its veth peer {} has neither GRO nor an XDP program, so it takes no frames from \
                 XDP. They go by the slow path, or before Linux 6.3 are lost.",
                peer.name
            );
            self.find(Severity::Fault, "veth_peer", &problem)
                .fix(format!("{ethtool} gro on"));
        } else if interface.up && peer.up && interface.xdp.is_some_and(|x| !x.takes_redirects) {
            let problem = format!(
                "GRO was turned on for its veth peer {} while that was down, and the kernel has \
                 not noted it, so frames from XDP go by the slow path.",
                peer.name
            );
            self.find(Severity::Fault, "veth_gro_unnoticed", &problem)
                .fix(format!("{ethtool} gro off && {ethtool} gro on"));
        }
    }

    fn check_mtu(&mut self, interface: &'a Interface, side: Side) {
        if side != Side::Underlay {
            return;
        }
        let overhead = match self.plan.ipv6_rlocs {
            true => xtr_common::OVERHEAD_V6 as u32,
            false => xtr_common::OVERHEAD_V4 as u32,
        };
        let room = interface.card.mtu.saturating_sub(overhead);
        let access = (self.examined_interfaces().into_iter())
            .filter(|(_, side)| *side == Side::Access)
            .filter_map(|(name, _)| Some(self.named(name)?.card.mtu));
        let wanted = access.max().unwrap_or(0).max(IPV6_MTU);
        if room >= wanted {
            return;
        }
        let (severity, effect) = match room < IPV6_MTU {
            true => (
                Severity::Warning,
                "which is less than the 1280 that IPv6 needs".into(),
            ),
            false => (
                Severity::Note,
                format!("so hosts that send {wanted} are told to send less, or are fragmented"),
            ),
        };
        let cards = self.cards(interface).into_iter();
        let limit = cards
            .filter_map(|it| Some((it.card.largest_mtu()?, &it.card.driver)))
            .min();
        if let Some((most, driver)) = limit
            && most < wanted + overhead
            && !self.runs_generic(interface)
        {
            let problem = format!(
                "An MTU of {} leaves {room} bytes inside the tunnel, {effect}. An MTU of {} would cost \
                 native XDP, since the {driver} driver {}.",
                interface.card.mtu,
                wanted + overhead,
                Limit::Mtu(most)
            );
            self.find(severity, "mtu", &problem);
            return;
        }
        let problem = format!(
            "An MTU of {} leaves {room} bytes inside the tunnel, {effect}. If the whole underlay \
             takes larger frames:",
            interface.card.mtu
        );
        let name = quote(&interface.name);
        (self.find(severity, "mtu", &problem))
            .fix(format!("ip link set dev {name} mtu {}", wanted + overhead));
    }
}
