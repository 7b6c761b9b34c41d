//! The paths that the loop measures.

use std::{
    any::Any,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use anyhow::Result;
use xtr::lab::{Link, Node, layout::COPIES};

use super::rig::{FAR_MAC, GATEWAY_MAC, Load, Rig, Side};
use crate::{
    cores::{cores, pin},
    frames::Frame,
    oor,
};

/// The UDP payload of a 60-byte IPv4 frame.
pub const SMALL: usize = 18;
pub const LARGE: usize = 1400 - 42;

/// The addresses of one family.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub near_host: IpAddr,
    pub far_host: IpAddr,
    pub rloc: IpAddr,
    first_far_rloc: IpAddr,
}

const fn v4(a: u8, b: u8, c: u8, d: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(a, b, c, d))
}

const fn v6(subnet: u16, host: u16) -> IpAddr {
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, subnet, 0, 0, 0, 0, host))
}

/// With room above it for a million hosts or prefixes.
pub const FAR_HOSTS: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);

pub const V4: Addresses = Addresses {
    near_host: v4(10, 1, 0, 2),
    far_host: IpAddr::V4(FAR_HOSTS),
    rloc: v4(192, 0, 2, 1),
    first_far_rloc: v4(192, 0, 2, 16),
};

pub const V6: Addresses = Addresses {
    near_host: v6(1, 2),
    far_host: v6(2, 2),
    rloc: v6(0xff, 1),
    first_far_rloc: v6(0xff, 16),
};

impl Addresses {
    pub fn far_rloc(&self, nth: usize) -> IpAddr {
        match self.first_far_rloc {
            IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + nth as u32).into(),
            IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() + nth as u128).into(),
        }
    }

    pub fn outbound(&self, payload: usize) -> Frame {
        Frame::payload(payload).udp(self.near_host, (self.far_host, 9).into())
    }

    fn inbound(&self, payload: usize) -> Frame {
        Frame::payload(payload).udp(self.far_host, (self.near_host, 9).into())
    }

    /// Packets from the access side that leave in a tunnel.
    pub fn encap(&self, payload: usize) -> Load {
        let packet = self.outbound(payload);
        let tunnelled = packet.clone().lisp(self.rloc, self.far_rloc(0));
        load((Side::Access, packet), (Side::Underlay, tunnelled))
    }

    pub fn decap(&self, payload: usize) -> Load {
        let packet = self.inbound(payload);
        let tunnelled = packet.clone().lisp(self.far_rloc(0), self.rloc);
        load((Side::Underlay, tunnelled), (Side::Access, packet))
    }
}

pub fn load(input: (Side, Frame), output: (Side, Frame)) -> Load {
    Load {
        input: (input.0, input.1.ethernet(FAR_MAC, GATEWAY_MAC)),
        output: (output.0, output.1.ethernet(GATEWAY_MAC, FAR_MAC)),
        copies: 1,
        spread: (0, 0),
    }
}

/// A loop that is ready to run.
pub struct Path {
    pub rig: Rig,
    /// Whatever forwards, if it is not the kernel.
    _router: Box<dyn Any>,
}

impl Path {
    pub fn new(mut rig: Rig, router: impl Any) -> Result<Self> {
        rig.warm_up()?;
        Ok(Self {
            rig,
            _router: Box::new(router),
        })
    }
}

/// A rig whose gateway has its addresses and knows its neighbours.
pub fn rig(load: Load, cores: usize) -> Result<Rig> {
    let rig = Rig::new(load, cores)?;
    address(&rig.gateway.access, &rig.gateway.underlay)?;
    Ok(rig)
}

pub fn address(access: &Link, underlay: &Link) -> Result<()> {
    access.address("10.1.0.1/24")?.address("2001:db8:1::1/64")?;
    (underlay.address("192.0.2.1/24")?).address("2001:db8:ff::1/64")?;
    for family in [V4, V6] {
        access.neighbour(&family.near_host.to_string(), FAR_MAC)?;
        for nth in 0..COPIES {
            underlay.neighbour(&family.far_rloc(nth).to_string(), FAR_MAC)?;
        }
    }
    Ok(())
}

fn untunnelled() -> Load {
    let packet = V4.outbound(SMALL);
    load((Side::Access, packet.clone()), (Side::Underlay, packet))
}

pub fn bare_redirect() -> Result<Path> {
    let mut load = untunnelled();
    load.output.1 = load.input.1.clone();
    let mut rig = rig(load, 1)?;
    rig.programs.attach("lab_redirect", &rig.gateway.access)?;
    (rig.programs).set_port("lab_ports", 1, &rig.gateway.underlay)?;
    Path::new(rig, ())
}

pub fn kernel_routing() -> Result<Path> {
    let rig = rig(untunnelled(), 1)?;
    rig.gateway.netns.forward()?;
    (rig.gateway.underlay).route("10.128.0.0/9", &V4.far_rloc(0).to_string())?;
    Path::new(rig, ())
}

pub fn vxlan_encap(payload: usize) -> Result<Path> {
    let packet = V4.outbound(payload);
    let inner = packet.clone().ethernet(GATEWAY_MAC, FAR_MAC);
    let tunnelled = inner.vxlan(V4.rloc, V4.far_rloc(0));
    vxlan(load((Side::Access, packet), (Side::Underlay, tunnelled)))
}

pub fn vxlan_decap() -> Result<Path> {
    let packet = V4.inbound(SMALL);
    let inner = packet.clone().ethernet(FAR_MAC, GATEWAY_MAC);
    let tunnelled = inner.vxlan(V4.far_rloc(0), V4.rloc);
    vxlan(load((Side::Underlay, tunnelled), (Side::Access, packet)))
}

fn vxlan(load: Load) -> Result<Path> {
    let rig = rig(load, 1)?;
    let netns = rig.gateway.netns.forward()?;
    // Or its MLD reports would come through the tunnel.
    netns.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
    let tunnel = netns.vxlan("vxlan", &V4.rloc.to_string(), &V4.far_rloc(0).to_string())?;
    (tunnel.set_mac(GATEWAY_MAC)?.address("10.9.0.1/24")?)
        .neighbour("10.9.0.2", FAR_MAC)?
        .route("10.128.0.0/9", "10.9.0.2")?;
    Path::new(rig, ())
}

/// A router's config, up to the end of `[xtr]`. Nobody in the loop would answer a probe.
pub const ROUTER: &str = "
    [xtr]
    underlay = ['underlay']
    access = ['access']
    rlocs = ['192.0.2.1', '2001:db8:ff::1']
    xdp-mode = 'native'
    probe-interval = '0s'
";

/// A real `xtr run`, with `settings` in `[xtr]` and `locators` for the far hosts.
fn xtr(load: Load, cores: usize, settings: &str, eid: IpAddr, locators: &str) -> Result<Path> {
    let rig = rig(load, cores)?;
    let eid = ipnet::IpNet::from(eid);
    let config = format!(
        "{ROUTER}
         {settings}
         eids = [{{ prefix = '10.1.0.0/24' }}, {{ prefix = '2001:db8:1::/64' }}]
         [[xtr.static-mappings]]
         eid = '{eid}'
         {locators}"
    );
    let node = Node::start(&rig.gateway.netns, &config)?;
    Path::new(rig, node)
}

pub fn xtr_unicast(family: Addresses, load: Load, cores: usize) -> Result<Path> {
    let locators = format!("rlocs = ['{}']", family.far_rloc(0));
    xtr(load, cores, "", family.far_host, &locators)
}

/// With no evidence of position, the whole list gets copies.
pub fn xtr_replication(copies: usize) -> Result<Path> {
    let mut load = V4.encap(SMALL);
    load.copies = copies as u64;
    load.output.1 = load.output.1.any_destination(COPIES as u32 - 1);
    let rlocs: Vec<_> = (0..copies).map(|n| V4.far_rloc(n).to_string()).collect();
    xtr(load, 1, "", V4.far_host, &format!("rle = {rlocs:?}"))
}

pub fn xtr_rtr() -> Result<Path> {
    let packet = Frame::payload(SMALL).udp(v4(10, 3, 0, 2), (V4.far_host, 9).into());
    let input = packet.clone().lisp(V4.far_rloc(1), V4.rloc);
    let output = packet.lisp(V4.rloc, V4.far_rloc(0));
    let load = load((Side::Underlay, input), (Side::Underlay, output));
    let locators = format!("rlocs = ['{}']", V4.far_rloc(0));
    xtr(load, 1, "rtr = ['10.128.0.0/9']", V4.far_host, &locators)
}

pub fn oor_encap(binary: &std::path::Path) -> Result<Path> {
    let rig = rig(V4.encap(SMALL), 1)?;
    let (near, far) = (V4.rloc.to_string(), V4.far_rloc(0).to_string());
    let (ours, theirs) = (("10.1.0.0/24", &*near), ("10.128.0.0/9", &*far));
    let router = oor::start(binary, &rig.gateway.underlay, ours, theirs)?;
    // The loop goes on wherever OOR runs, and only the first core has a budget.
    pin(router.process.0.id(), cores()?[0])?;
    Path::new(rig, router)
}
