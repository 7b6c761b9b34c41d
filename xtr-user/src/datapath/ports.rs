//! The interfaces that the ingress program runs on.

mod bonds;

use std::{collections::BTreeMap, io, net::IpAddr, path::PathBuf};

use anyhow::{Context, Result, anyhow};
use aya::{
    maps::{MapData, xdp::DevMap},
    programs::{
        ProgramError, ProgramFd, XdpMode as Flag,
        links::{FdLink, PinnedLink},
    },
};
use ipnet::IpNet;
use xtr_common::{Interface, PORT_PROBES, PORTS, PortCapabilities};

use self::bonds::Bonds;
use super::{
    driver::{self, Card, Limit},
    faults::Faults,
    network::Network,
    pins::{self, GENERIC_LINK, LINK},
    programs::Programs,
    shared::{MappedArray, wait_for_batches},
};
use crate::{
    config::{
        rsu::Rsu,
        xtr::{XdpMode, Xtr},
    },
    control::plane::Port,
    netlink::Link,
    wire::Mac,
};

/// An interface that has our ingress program.
pub struct Attached {
    pub name: String,
    pub ifindex: u32,
    pub port: Port,
    pub mac: Mac,
    pub mtu: u32,
    pub underlay: bool,
    /// The instance, if it is an access interface.
    pub access: Option<u32>,
    /// Whether XDP can send out of it.
    pub redirects: bool,
    /// `None` while the pinned link still runs the program of an earlier process.
    link: Option<FdLink>,
    pin: Option<PathBuf>,
}

/// Owns the links to the ingress program, and the maps that describe their interfaces.
pub struct Ports {
    interfaces: MappedArray<Interface>,
    capabilities: MappedArray<PortCapabilities>,
    bonds: Bonds,
    devices: DevMap<MapData>,
    /// The key is the interface index.
    attached: BTreeMap<u32, Attached>,
    /// All interfaces share one mode, because a native redirect to a device without native XDP is lost.
    generic: bool,
    egress: ProgramFd,
    /// Whether unicast frames run the egress program too. They must once there are copies, and are
    /// faster until then.
    copies: bool,
}

/// Where an interface's link is pinned. The name records the link's mode, which never changes and which
/// the kernel does not report.
fn link_pin(programs: &Programs, ifindex: u32, generic: bool) -> Option<PathBuf> {
    let prefix = if generic { GENERIC_LINK } else { LINK };
    Some(programs.pins.as_ref()?.join(format!("{prefix}{ifindex}")))
}

impl Ports {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        let interfaces = MappedArray::open(programs.map("xtr_ifaces")?)?;
        Ok(Self {
            interfaces,
            capabilities: MappedArray::open(programs.map("xtr_port_caps")?)?,
            bonds: Bonds::open(programs)?,
            devices: programs.map("xtr_ports")?.try_into()?,
            attached: BTreeMap::new(),
            generic: false,
            egress: programs.egress.try_clone()?,
            copies: false,
        })
    }

    pub fn is_generic(&self) -> bool {
        self.generic
    }

    pub fn all(&self) -> impl Iterator<Item = &Attached> {
        self.attached.values()
    }

    /// Each interface's index, and in native mode whether it is believed to take redirects.
    pub fn believed(&self) -> Vec<(u32, Option<bool>)> {
        let belief = |port: &Attached| (port.ifindex, (!self.generic).then_some(port.redirects));
        self.all().map(belief).collect()
    }

    pub fn get(&self, ifindex: u32) -> Option<&Attached> {
        self.attached.get(&ifindex)
    }

    pub fn find(&self, port: Port) -> io::Result<&Attached> {
        self.all()
            .find(|attached| attached.port == port)
            .ok_or_else(|| io::Error::other("its interface has gone"))
    }

    /// Chooses the mode, and attaches to every configured interface. In `auto` mode, pinned links
    /// keep the mode that they have.
    pub fn attach_all(
        &mut self,
        programs: &mut Programs,
        network: &Network,
        xtr: &Xtr,
    ) -> Result<()> {
        let pinned =
            |prefix| Vec::from_iter(programs.pins.iter().flat_map(|at| pins::list(at, prefix)));
        self.generic = match xtr.xdp_mode {
            XdpMode::Auto => !pinned(GENERIC_LINK).is_empty(),
            mode => mode == XdpMode::Generic,
        };
        let wanted: Vec<_> = xtr
            .interfaces()
            .filter_map(|name| link_pin(programs, network.link(name)?.ifindex, self.generic))
            .collect();
        for pin in pinned(LINK) {
            if !wanted.contains(&pin) {
                pins::unpin(&pin)?;
            }
        }
        match self.attach_missing(programs, network, xtr) {
            Err(error)
                if xtr.xdp_mode == XdpMode::Auto && !self.generic && error.is::<NotNative>() =>
            {
                tracing::warn!(
                    "falling back to generic XDP on every interface, which is much slower: {error}"
                );
                for pin in std::mem::take(&mut self.attached)
                    .into_values()
                    .filter_map(|attached| attached.pin)
                {
                    pins::unpin(&pin)?;
                }
                self.generic = true;
                self.attach_missing(programs, network, xtr)
            }
            attached => attached,
        }
    }

    /// Attaches to the configured interfaces that exist and have no program of ours yet.
    pub fn attach_missing(
        &mut self,
        programs: &mut Programs,
        network: &Network,
        xtr: &Xtr,
    ) -> Result<()> {
        for link in xtr.interfaces().filter_map(|name| network.link(name)) {
            self.forget_if_detached(link)?;
            if self.attached.contains_key(&link.ifindex) {
                continue;
            }
            // Such a driver would take the program, and then show it no headers.
            if !self.generic
                && let Some(cause) = hidden_headers(network, link)
            {
                return Err(NotNative {
                    name: link.name.clone(),
                    cause,
                }
                .into());
            }
            let (name, ifindex) = (link.name.clone(), link.ifindex);
            let port = self
                .choose_port(ifindex)
                .with_context(|| format!("no slot is free for {name}; use fewer interfaces"))?;
            let pin = link_pin(programs, ifindex, self.generic).filter(|pin| pin.exists());
            let link = match pin {
                Some(_) => None,
                None => Some(attach(programs, &name, ifindex, self.generic)?),
            };
            tracing::info!(
                interface = name,
                mode = if self.generic { "generic" } else { "native" },
                "attached"
            );
            let attached = Attached {
                name,
                ifindex,
                port,
                mac: Mac::default(),
                mtu: 0,
                underlay: false,
                access: None,
                redirects: true,
                link,
                pin,
            };
            self.attached.insert(ifindex, attached);
        }
        Ok(())
    }

    /// Lets go of a link that another program has detached, so that a new one is made.
    fn forget_if_detached(&mut self, link: &Link) -> Result<()> {
        let had_program = self.get(link.ifindex).is_some_and(|it| it.link.is_some());
        if had_program && link.xdp_program.is_none() {
            tracing::warn!(
                interface = link.name,
                "another program detached our XDP program; attaching it again"
            );
            if let Some(pin) = self.attached.remove(&link.ifindex).and_then(|it| it.pin) {
                pins::unpin(&pin)?;
            }
        }
        Ok(())
    }

    /// Chooses the slot that the interface had, or else a free one in which the ingress program will look.
    fn choose_port(&self, ifindex: u32) -> Option<Port> {
        let candidates =
            (0..PORT_PROBES as u32).map(|probe| Port(ifindex.wrapping_add(probe) as u8));
        let holds = |port: &Port, ifindex| {
            self.interfaces.read(port.0.into()).ifindex == ifindex && self.find(*port).is_err()
        };
        candidates
            .clone()
            .find(|port| holds(port, ifindex))
            .or_else(|| candidates.clone().find(|port| holds(port, 0)))
    }

    /// Pins the new links, and puts our program on the old ones. Call it once the maps are ready.
    pub fn pin_all(&mut self, programs: &mut Programs) -> Result<()> {
        for attached in self.attached.values_mut() {
            if let (None, Some(pin)) = (&attached.link, &attached.pin) {
                attached.link = swap(programs, pin).ok();
                // Its interface has been deleted, and another has the index.
                if attached.link.is_none() {
                    pins::unpin(pin)?;
                    attached.pin = None;
                }
            }
            if attached.link.is_none() {
                let link = attach(programs, &attached.name, attached.ifindex, self.generic)?;
                attached.link = Some(link);
            }
            if attached.pin.is_none()
                && let Some(pin) = link_pin(programs, attached.ifindex, self.generic)
                && let Some(link) = attached.link.take()
            {
                attached.link = Some(
                    link.pin(&pin)
                        .with_context(|| format!("cannot pin {}", pin.display()))?
                        .into(),
                );
                attached.pin = Some(pin);
            }
        }
        programs.keep_pins();
        Ok(())
    }

    /// Puts the egress program on every underlay device. Call it before any frame is replicated.
    pub fn expect_copies(&mut self, faults: &mut Faults) {
        if std::mem::replace(&mut self.copies, true) || self.attached.is_empty() {
            return;
        }
        for attached in self.attached.values().filter(|attached| attached.underlay) {
            faults.check(
                "map_errors",
                self.devices.set(
                    attached.port.0.into(),
                    attached.ifindex,
                    Some(&self.egress),
                    0,
                ),
            );
        }
        wait_for_batches();
    }

    /// Brings the maps up to date, and gives the indexes of the interfaces that have gone.
    pub fn update(
        &mut self,
        network: &Network,
        xtr: &Xtr,
        rsu: Option<&Rsu>,
        faults: &mut Faults,
    ) -> Vec<u32> {
        let links: BTreeMap<_, _> = xtr
            .interfaces()
            .filter_map(|name| network.link(name))
            .map(|link| (link.ifindex, link))
            .collect();
        let gone = self
            .attached
            .extract_if(.., |ifindex, _| !links.contains_key(ifindex))
            .map(|(ifindex, attached)| {
                tracing::warn!(interface = attached.name, "detached");
                faults.check(
                    "attach_errors",
                    attached.pin.as_deref().map_or(Ok(()), pins::unpin),
                );
                ifindex
            });
        let gone = gone.collect();
        for port in (0..PORTS as u32).filter(|&port| {
            !self
                .attached
                .contains_key(&self.interfaces.read(port).ifindex)
        }) {
            self.interfaces.write(port, Interface::default());
        }
        for (attached, link) in self
            .attached
            .values_mut()
            .filter_map(|attached| links.get(&attached.ifindex).map(|link| (attached, link)))
        {
            let redirects = self.generic || driver::takes_redirects(link.ifindex);
            if attached.redirects && !redirects && link.running {
                tracing::warn!(
                    interface = link.name,
                    "XDP cannot send through this interface, so its packets take the slow path; run `xtr doctor`"
                );
            }
            if !self.generic
                && ![0, link.mtu].contains(&attached.mtu)
                && let Some(cause) = hidden_headers(network, link)
            {
                tracing::error!(
                    interface = link.name,
                    "XDP forwards nothing at the new MTU: {cause}; run `xtr doctor`"
                );
            }
            (attached.mac, attached.mtu, attached.redirects) = (link.mac, link.mtu, redirects);
            attached.name.clone_from(&link.name);
            attached.underlay = xtr.underlay.contains(&link.name);
            attached.access = xtr
                .access
                .contains(&link.name)
                .then(|| xtr.instance_of(&link.name));
            let egress = (attached.underlay && self.copies).then_some(&self.egress);
            faults.check(
                "map_errors",
                self.devices
                    .set(attached.port.0.into(), link.ifindex, egress, 0),
            );
            let capabilities = PortCapabilities {
                multi_buffer: (self.generic || driver::takes_multi_buffer(link.ifindex)).into(),
                ..PortCapabilities::default()
            };
            self.capabilities
                .write(attached.port.0.into(), capabilities);
            self.interfaces
                .write(attached.port.0.into(), describe(attached, xtr, rsu));
        }
        let is_ours = |ifindex| self.attached.contains_key(&ifindex);
        faults.check("map_errors", self.bonds.update(network, is_ours));
        gone
    }
}

/// Says why the ingress program would find no headers in an interface's frames, if it would not. A
/// bond is as good as its members.
fn hidden_headers(network: &Network, link: &Link) -> Option<String> {
    let carries = |it: &&Link| it.ifindex == link.ifindex || it.master == Some(link.ifindex);
    network.all_links().iter().filter(carries).find_map(|it| {
        let (card, limit) = (
            Card::read(&it.name, it.ifindex, it.mtu),
            Limit::EmptyFirstBuffer,
        );
        let exceeded = card.exceeded_limits(driver::may_pull_headers());
        (exceeded.contains(&limit)).then(|| format!("the driver of {} {limit}", it.name))
    })
}

/// What the ingress program needs to know of an interface.
fn describe(attached: &Attached, xtr: &Xtr, rsu: Option<&Rsu>) -> Interface {
    let mut interface = Interface {
        ifindex: attached.ifindex,
        instance: attached.access.unwrap_or(0),
        mac: attached.mac.0,
        access: attached.access.is_some().into(),
        underlay: attached.underlay.into(),
        ..Interface::default()
    };
    (interface.site4.octets, interface.site6.octets) = ([0xff; 4], [0xff; 16]);
    // The source of a roaming EID must be looked up, so that it is heard.
    let roams = |eid| {
        rsu.is_some_and(|rsu| {
            rsu.roaming
                .iter()
                .any(|roaming| roaming.covers(&eid) || eid.covers(roaming))
        })
    };
    let sites = xtr
        .eids
        .iter()
        .map(|site| site.prefix)
        .filter(|eid| Some(eid.instance) == attached.access && !roams(*eid));
    for prefix in sites.map(|eid| eid.prefix).rev() {
        match (IpNet::network(&prefix), prefix.netmask()) {
            (IpAddr::V4(site), IpAddr::V4(mask)) => {
                (interface.site4.octets, interface.mask4.octets) = (site.octets(), mask.octets())
            }
            (IpAddr::V6(site), IpAddr::V6(mask)) => {
                (interface.site6.octets, interface.mask6.octets) = (site.octets(), mask.octets())
            }
            _ => {}
        }
    }
    interface
}

/// A failure to attach that generic mode would not have.
#[derive(Debug, thiserror::Error)]
#[error(
    "{name} does not take a native XDP program ({cause}): its driver lacks XDP, or its MTU or queues are beyond the driver's limits; `xtr doctor` says which, and `xdp-mode = \"generic\"` works anywhere"
)]
struct NotNative {
    name: String,
    cause: String,
}

fn attach(programs: &mut Programs, name: &str, ifindex: u32, generic: bool) -> Result<FdLink> {
    let program = programs.ingress()?;
    let error =
        match program.attach_to_if_index(ifindex, if generic { Flag::Skb } else { Flag::Driver }) {
            Ok(link) => return Ok(program.take_link(link)?.try_into()?),
            Err(error) => error,
        };
    let code = match &error {
        ProgramError::SyscallError(error) => error.io_error.raw_os_error(),
        _ => None,
    };
    let cause = code.map_or_else(
        || error.to_string(),
        |code| io::Error::from_raw_os_error(code).to_string(),
    );
    Err(match code {
        Some(libc::EBUSY | libc::EEXIST) => anyhow!(
            "{name} already runs an XDP program, which `bpftool net show dev {name}` names; stop its owner, \
             or run `xtr detach` with the config of the node that left it"
        ),
        _ if generic => anyhow!("cannot attach to {name}: {cause}"),
        _ => NotNative {
            name: name.into(),
            cause,
        }
        .into(),
    })
}

/// Puts our program on a pinned link, with no moment in which the interface has none.
fn swap(programs: &mut Programs, pin: &std::path::Path) -> Result<FdLink> {
    let program = programs.ingress()?;
    let link = program.attach_to_link(FdLink::from(PinnedLink::from_pin(pin)?).try_into()?)?;
    Ok(program.take_link(link)?.try_into()?)
}
