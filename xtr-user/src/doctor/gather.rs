//! Reads the facts from the running kernel.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
    thread,
};

use anyhow::{Context, Result};
use nix::{
    sched::{CloneFlags, setns},
    sys::statfs::{BPF_FS_MAGIC, statfs},
};
use rtnetlink::packet_route::{
    link::{
        InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
        XdpAttached,
    },
    nsid::{NsidAttribute, NsidMessage},
};

use super::{
    bypass,
    facts::{Facts, Interface, Kind, Peer, Plan, Program},
};
use crate::{
    datapath::driver::{self, Card, ethtool},
    netlink::{Message, Netlink},
};

/// Reads what `plan` is judged against, and changes nothing.
pub fn gather(plan: &Plan) -> Result<Facts> {
    let links = links().context("cannot list the interfaces")?;
    let has_foreign_peers = links.iter().any(|link| link.peer_namespace.is_some());
    let namespaces = match has_foreign_peers {
        true => namespaces(&Netlink::open()?),
        false => HashMap::new(),
    };
    // The directory itself is made when the router starts.
    let pin_fs = (plan.pin_dir.iter().flat_map(|dir| dir.ancestors())).find_map(|d| statfs(d).ok());
    Ok(Facts {
        kernel: (nix::sys::utsname::uname()?.release().to_string_lossy()).into(),
        privileged: nix::unistd::geteuid().is_root(),
        has_tun: Path::new("/dev/net/tun").exists(),
        has_btf: Path::new("/sys/kernel/btf/vmlinux").exists(),
        pin_dir_is_bpffs: pin_fs.is_some_and(|fs| fs.filesystem_type() == BPF_FS_MAGIC),
        forwards_ipv4: sysctl("ipv4/ip_forward") == Some(1),
        forwards_ipv6: sysctl("ipv6/conf/all/forwarding").map(|on| on != 0),
        bypasses: bypass::gather(plan)?,
        interfaces: (links.iter())
            .map(|link| describe(link, &links, &namespaces))
            .collect(),
    })
}

fn sysctl(below_net: &str) -> Option<u8> {
    let text = fs::read_to_string(format!("/proc/sys/net/{below_net}")).ok()?;
    text.trim().parse().ok()
}

/// An interface as netlink gives it, with other interfaces by index.
#[derive(Default)]
struct Link {
    interface: Interface,
    index: u32,
    lower: Option<u32>,
    master: Option<u32>,
    peer_namespace: Option<i32>,
}

fn links() -> Result<Vec<Link>> {
    let messages = Netlink::open()?.link_messages()?;
    Ok(messages.into_iter().map(parse).collect())
}

fn parse(message: LinkMessage) -> Link {
    let mut link = Link {
        index: message.header.index,
        ..Link::default()
    };
    let interface = &mut link.interface;
    interface.up = message.header.flags.contains(LinkFlags::Up);
    interface.ethernet = message.header.link_layer_type == LinkLayerType::Ether;
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Mtu(mtu) => interface.card.mtu = mtu,
            LinkAttribute::Link(index) => link.lower = Some(index),
            LinkAttribute::Controller(index) => link.master = Some(index),
            LinkAttribute::LinkNetNsId(id) => link.peer_namespace = Some(id),
            LinkAttribute::LinkInfo(infos) => interface.kind = kind(&infos),
            LinkAttribute::Xdp(xdp) => interface.program = program(&xdp),
            _ => {}
        }
    }
    link
}

fn kind(infos: &[LinkInfo]) -> Kind {
    let known = infos.iter().find_map(|info| match info {
        LinkInfo::Kind(InfoKind::Veth) => Some(Kind::Veth),
        LinkInfo::Kind(InfoKind::Vlan) => Some(Kind::Vlan),
        LinkInfo::Kind(InfoKind::Bond) => Some(Kind::Bond),
        LinkInfo::Kind(InfoKind::Bridge) => Some(Kind::Bridge),
        _ => None,
    });
    known.unwrap_or_default()
}

fn program(xdp: &[LinkXdp]) -> Option<Program> {
    let id = xdp.iter().find_map(|attribute| match attribute {
        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(*id),
        _ => None,
    })?;
    let loaded = (aya::programs::loaded_programs().map_while(Result::ok)).find(|p| p.id() == id);
    let mut links = aya::programs::loaded_links().map_while(Result::ok);
    Some(Program {
        id,
        name: loaded.and_then(|program| program.name_as_str().map(String::from)),
        link: links.find(|link| link.program_id() == id).map(|l| l.id()),
        generic: xdp.contains(&LinkXdp::Attached(XdpAttached::SocketBuffer)),
    })
}

/// Adds to a link what its driver, its sysctls and its neighbouring links tell.
fn describe(link: &Link, links: &[Link], namespaces: &HashMap<i32, PathBuf>) -> Interface {
    let name = &link.interface.name;
    let name_of = |index: Option<u32>| {
        let other = links.iter().find(|link| Some(link.index) == index)?;
        Some(other.interface.name.clone())
    };
    let rp_filter = |scope: &str| sysctl(&format!("ipv4/conf/{scope}/rp_filter")).unwrap_or(0);
    Interface {
        card: Card::read(name, link.index, link.interface.card.mtu),
        parent: name_of(link.lower.filter(|_| link.peer_namespace.is_none())),
        master: name_of(link.master),
        rp_filter: rp_filter("all").max(rp_filter(name)),
        offloads: ethtool::offloads(name),
        xdp: driver::features(link.index),
        peer: match (&link.interface.kind, link.lower, link.peer_namespace) {
            (Kind::Veth, Some(index), None) => peer(index, links, None),
            (Kind::Veth, Some(index), Some(id)) => foreign_peer(index, namespaces.get(&id)),
            _ => None,
        },
        ..link.interface.clone()
    }
}

fn peer(index: u32, links: &[Link], namespace: Option<&PathBuf>) -> Option<Peer> {
    let peer = &links.iter().find(|link| link.index == index)?.interface;
    Some(Peer {
        name: peer.name.clone(),
        namespace: namespace.cloned(),
        up: peer.up,
        offloads: ethtool::offloads(&peer.name),
        has_program: peer.program.is_some(),
    })
}

/// Reads a veth's peer from inside the namespace that it is in.
fn foreign_peer(index: u32, namespace: Option<&PathBuf>) -> Option<Peer> {
    let file = File::open(namespace?).ok()?;
    let inside = || {
        setns(&file, CloneFlags::CLONE_NEWNET).ok()?;
        peer(index, &links().ok()?, namespace)
    };
    thread::scope(|scope| scope.spawn(inside).join().ok()?)
}

/// A path to each namespace that has a name or a process, by the number that ours knows it by.
fn namespaces(netlink: &Netlink) -> HashMap<i32, PathBuf> {
    let list = |directory| fs::read_dir(directory).into_iter().flatten().flatten();
    let named = list("/run/netns").map(|entry| entry.path());
    let of_processes = list("/proc").map(|entry| entry.path().join("ns/net"));
    let (mut seen, mut found) = (HashSet::new(), HashMap::new());
    for path in named.chain(of_processes) {
        if path.metadata().is_ok_and(|file| seen.insert(file.ino()))
            && let Some(id) = namespace_id(netlink, &path)
        {
            found.insert(id, path);
        }
    }
    found
}

fn namespace_id(netlink: &Netlink, path: &Path) -> Option<i32> {
    let file = File::open(path).ok()?;
    let mut question = NsidMessage::default();
    (question.attributes).push(NsidAttribute::Fd(file.as_raw_fd().cast_unsigned()));
    let reply = netlink.request(Message::GetNsId(question), 0).ok()?.pop()?;
    let Message::NewNsId(answer) = reply else {
        return None;
    };
    answer
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            NsidAttribute::Id(id) => Some(*id),
            _ => None,
        })
}
