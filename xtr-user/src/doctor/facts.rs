//! What the router is meant to do, and what the machine is like.

use std::path::PathBuf;

use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    datapath::{
        bypass::Notice,
        driver::{Card, Features, ethtool::Offloads},
    },
};

/// The part that an interface is to play.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Underlay,
    Access,
    /// No config says that the router will use this interface.
    Unknown,
}

/// What the router is meant to do, from its config or from the doctor's flags.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// `None` examines every interface that is up.
    pub interfaces: Option<Vec<(String, Side)>>,
    pub insists_on_native: bool,
    pub insists_on_generic: bool,
    /// A PETR hands packets to the kernel's router.
    pub needs_forwarding: bool,
    pub ipv6_rlocs: bool,
    /// `None` if nothing is pinned.
    pub pin_dir: Option<PathBuf>,
    /// The router's settings, if there is a config.
    pub xtr: Option<Xtr>,
    pub rsu: Option<Rsu>,
}

/// All that the doctor has read of the machine.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    /// The kernel's release, as `uname -r` prints it.
    pub kernel: String,
    pub privileged: bool,
    pub has_tun: bool,
    /// Whether the kernel describes its own types, without which drops after a redirect go uncounted.
    pub has_btf: bool,
    pub pin_dir_is_bpffs: bool,
    pub forwards_ipv4: bool,
    /// `None` without IPv6.
    pub forwards_ipv6: Option<bool>,
    pub interfaces: Vec<Interface>,
    /// The firewall's chains and the IPsec policies that concern a router.
    pub bypasses: Vec<Notice>,
}

/// The virtual devices for which the doctor has rules of its own.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Kind {
    #[default]
    Other,
    Veth,
    Vlan,
    Bond,
    Bridge,
}

/// All that the doctor has read of one interface.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    pub kind: Kind,
    pub card: Card,
    pub up: bool,
    pub ethernet: bool,
    /// The interface that a VLAN sits on.
    pub parent: Option<String>,
    /// The bond or bridge that this is a port of.
    pub master: Option<String>,
    /// The greater of its own setting and `all`, which is the one that the kernel applies.
    pub rp_filter: u8,
    pub offloads: Offloads,
    /// `None` before Linux 6.3, which does not tell.
    pub xdp: Option<Features>,
    pub program: Option<Program>,
    /// The other end of a veth, if it could be reached.
    pub peer: Option<Peer>,
}

/// The XDP program that an interface runs.
#[derive(Clone, Debug, Default)]
pub struct Program {
    pub id: u32,
    /// Only root may read the name, and the ID of the link that holds the program.
    pub name: Option<String>,
    pub link: Option<u32>,
    pub generic: bool,
}

/// The other end of a veth.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub name: String,
    /// `None` if it is in our namespace.
    pub namespace: Option<PathBuf>,
    pub up: bool,
    pub offloads: Offloads,
    pub has_program: bool,
}
