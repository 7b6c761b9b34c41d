//! The firewall's chains that filter forwarded packets.

use std::{fs, io};

use rtnetlink::packet_core::NLM_F_DUMP;

use super::{Netlink, Protocol, attribute, field};

// From linux/netfilter/nf_tables.h. A message's type holds the subsystem above the command.
const NFTABLES: u16 = (libc::NFNL_SUBSYS_NFTABLES as u16) << 8;
const GET_CHAINS: u16 = NFTABLES | libc::NFT_MSG_GETCHAIN as u16;
const GET_GENERATION: u16 = NFTABLES | libc::NFT_MSG_GETGEN as u16;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_USE: u16 = 6;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_GEN_ID: u16 = 1;
/// A `struct nfgenmsg` that asks about every family. Each answer starts with one too.
const ANY_FAMILY: [u8; 4] = [0; 4];

/// A way to ask nftables, which `iptables` uses too on current systems. It needs `CAP_NET_ADMIN`.
pub struct Firewall(Netlink);

fn number(attributes: &[u8], kind: u16) -> Option<i32> {
    field(attribute(attributes, kind)?, 0).map(i32::from_be_bytes)
}

/// The family, table and name of a chain, if it is a forward chain that can drop a packet.
fn forward_chain(payload: &[u8]) -> Option<String> {
    let family = match i32::from(*payload.first()?) {
        libc::NFPROTO_INET => "inet",
        libc::NFPROTO_IPV4 => "ip",
        libc::NFPROTO_IPV6 => "ip6",
        _ => return None,
    };
    let chain = payload.get(ANY_FAMILY.len()..)?;
    let hook = number(attribute(chain, NFTA_CHAIN_HOOK)?, NFTA_HOOK_HOOKNUM)?;
    // Nothing can jump to a base chain, so its users are its rules.
    let filters =
        number(chain, NFTA_CHAIN_POLICY)? == libc::NF_DROP || number(chain, NFTA_CHAIN_USE)? > 0;
    let text = |kind| {
        let name = std::ffi::CStr::from_bytes_until_nul(attribute(chain, kind)?).ok()?;
        Some(name.to_string_lossy())
    };
    let (table, name) = (text(NFTA_CHAIN_TABLE)?, text(NFTA_CHAIN_NAME)?);
    (hook == libc::NF_INET_FORWARD && filters).then(|| format!("{family} {table} {name}"))
}

impl Firewall {
    pub fn open() -> io::Result<Self> {
        Netlink::open_for(Protocol::Netfilter).map(Self)
    }

    /// A number that changes whenever the rule set does.
    pub fn generation(&self) -> io::Result<Option<i32>> {
        let mut generation = None;
        self.0
            .exchange(GET_GENERATION, 0, &ANY_FAMILY, |_, payload| {
                generation = (payload.get(ANY_FAMILY.len()..))
                    .and_then(|attributes| number(attributes, NFTA_GEN_ID));
            })?;
        Ok(generation)
    }

    /// The forward chains that have a rule or drop by default, each as in `inet filter forward`.
    pub fn forward_chains(&self) -> io::Result<Vec<String>> {
        let mut chains = Vec::new();
        self.0
            .exchange(GET_CHAINS, NLM_F_DUMP, &ANY_FAMILY, |_, payload| {
                chains.extend(forward_chain(payload));
            })?;
        Ok(chains)
    }
}

/// The forward chains of the legacy iptables, whose rules netlink cannot show. Only root sees them.
pub fn legacy_forward_chains() -> Vec<String> {
    let in_use = |family: &&str| {
        fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names"))
            .is_ok_and(|tables| tables.lines().any(|table| table == "filter"))
    };
    let families = ["ip", "ip6"].into_iter().filter(in_use);
    families
        .map(|family| format!("{family}tables-legacy FORWARD"))
        .collect()
}
