//! Tells the ingress program which interfaces are members of our bonds. In native mode a bond hands
//! its program to its members, and a frame then seems to arrive on the member.

use std::collections::BTreeMap;

use anyhow::Result;
use aya::maps::{HashMap, MapData};
use rtnetlink::packet_route::link::{
    BondPortState, InfoBondPort, InfoPortData, LinkAttribute, LinkInfo, LinkMessage,
};
use xtr_common::BondPort;

use crate::datapath::{network::Network, programs::Programs, shared::Plain};

/// Owns `xtr_bond_ports`.
pub struct Bonds {
    members: HashMap<MapData, u32, Plain<BondPort>>,
}

impl Bonds {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            members: programs.map("xtr_bond_ports")?.try_into()?,
        })
    }

    /// Makes the map list the present members of the bonds whose indexes `is_ours` accepts.
    pub fn update(&mut self, network: &Network, is_ours: impl Fn(u32) -> bool) -> Result<()> {
        let links = network.netlink.link_messages()?;
        let members: BTreeMap<_, _> = links
            .iter()
            .filter_map(read_member)
            .filter(|(_, member)| is_ours(member.bond))
            .collect();
        for ifindex in self.members.keys().collect::<Result<Vec<_>, _>>()? {
            if !members.contains_key(&ifindex) {
                self.members.remove(&ifindex)?;
            }
        }
        for (ifindex, member) in members {
            self.members.insert(ifindex, Plain(member), 0)?;
        }
        Ok(())
    }
}

/// An interface's index and its place in a bond, if it is in one.
fn read_member(link: &LinkMessage) -> Option<(u32, BondPort)> {
    let (mut bond, mut backup) = (None, None);
    for attribute in &link.attributes {
        match attribute {
            LinkAttribute::Controller(ifindex) => bond = Some(*ifindex),
            LinkAttribute::LinkInfo(infos) => backup = infos.iter().find_map(is_backup),
            _ => {}
        }
    }
    let member = BondPort {
        bond: bond?,
        backup: backup?.into(),
    };
    Some((link.header.index, member))
}

/// Returns `None` unless this is the part of a link's description that only a bond's members have.
fn is_backup(info: &LinkInfo) -> Option<bool> {
    let LinkInfo::PortData(InfoPortData::BondPort(details)) = info else {
        return None;
    };
    Some(details.contains(&InfoBondPort::BondPortState(BondPortState::Backup)))
}
