//! Tells the machine that made a state directory from one that has a copy of it.
//!
//! A disk image copies every file, so `/etc/machine-id` proves nothing, and nor does a MAC address
//! that is set from a file or derived from that ID. What two routers cannot share is their RLOCs
//! and the MAC addresses that their interfaces got in the factory.
//!
//! In doubt the answer is "another machine". A needless new xTR-ID leaves one stale registration
//! until that expires, but routers that share an xTR-ID displace each other for good.

use std::{collections::BTreeSet, fs, io, net::IpAddr, os::unix::fs::MetadataExt, path::PathBuf};

use rtnetlink::packet_route::address::AddressFlags;
use serde::{Deserialize, Serialize};

use crate::{
    config::Config,
    netlink::{Link, Netlink},
    wire::Mac,
};

/// This bit of a MAC address's first byte is set if no manufacturer vouches that it is unique.
const LOCALLY_ADMINISTERED: u8 = 0x02;

/// The features by which a machine is recognised. `identity.json` keeps them beside the xTR-ID.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Machine {
    /// The globally unique MAC addresses that are burned into its interfaces.
    factory_macs: BTreeSet<String>,
    /// Its configured RLOCs, or else the lasting addresses of its underlay.
    addresses: BTreeSet<IpAddr>,
    /// The MAC addresses in use on its underlay, but for those that the access side has too.
    underlay_macs: BTreeSet<String>,
    /// The kernel's boot ID and the network namespace.
    boot: Option<(String, u64)>,
    /// Several nodes can run on one machine, each with its own directory.
    state_dir: PathBuf,
}

impl Machine {
    /// Describes this machine as it is now.
    pub fn observe(config: &Config) -> io::Result<Self> {
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let namespace = fs::metadata("/proc/thread-self/ns/net").ok();
        Ok(Self {
            boot: (boot_id.zip(namespace)).map(|(id, net)| (id.trim().into(), net.ino())),
            ..Self::from_links(&Netlink::open()?.links()?, config)
        })
    }

    fn from_links(links: &[Link], config: &Config) -> Self {
        // Every interface of a node that is no router counts as its underlay.
        let xtr = config.xtr.as_ref();
        let underlay = || {
            (links.iter()).filter(|link| xtr.is_none_or(|xtr| xtr.underlay.contains(&link.name)))
        };
        // All road-side units of a line have the same MAC address on their access side.
        let is_shared = |mac: &Mac| {
            let is_access = |link: &Link| xtr.is_some_and(|xtr| xtr.access.contains(&link.name));
            (links.iter()).any(|link| is_access(link) && link.mac == *mac)
        };
        let addresses = match xtr {
            Some(xtr) if !xtr.rlocs.is_empty() => xtr.rlocs.iter().copied().collect(),
            // In IPv6 this flag marks a temporary address (RFC 8981).
            _ => (underlay().flat_map(Link::global_addresses))
                .filter(|it| it.ip.is_ipv4() || !it.flags.contains(AddressFlags::Secondary))
                .map(|address| address.ip)
                .collect(),
        };
        Self {
            factory_macs: (links.iter().filter_map(|link| link.permanent_mac))
                .filter(|mac| mac.0[0] & LOCALLY_ADMINISTERED == 0 && *mac != Mac::default())
                .map(|mac| mac.to_string())
                .collect(),
            addresses,
            underlay_macs: (underlay().map(|link| link.mac))
                .filter(|mac| !is_shared(mac))
                .map(|mac| mac.to_string())
                .collect(),
            boot: None,
            state_dir: config.node.state_dir.clone(),
        }
    }

    /// Says why this machine is not the one that `earlier` describes, or `None` if it is.
    pub fn difference_from(&self, earlier: &Self) -> Option<&'static str> {
        let same_hardware = self.has_same_hardware(earlier);
        let same_addresses = self.has_same_addresses(earlier);
        let same_macs = self.underlay_macs == earlier.underlay_macs;
        if same_hardware == Some(false) {
            return Some("its network interfaces are other hardware");
        }
        if same_addresses == Some(true) {
            return None;
        }
        if self.state_dir != earlier.state_dir {
            return Some("it has another state-dir and other addresses");
        }
        match (same_hardware, same_addresses) {
            // It has been renumbered, or DHCP has not answered yet.
            (Some(_), _) => None,
            (None, None) if same_macs => None,
            (None, None) => Some("its underlay has other MAC addresses"),
            // A MAC address could have come with an image, but not without a new boot.
            (None, Some(_)) if same_macs && self.boot.is_some() && self.boot == earlier.boot => {
                None
            }
            (None, Some(_)) => Some("it has other underlay addresses"),
        }
    }

    /// An interface may be added or removed. It is not enough to have one in common, which may be
    /// the USB adapter with which each unit was set up. `None` means that it cannot be told.
    fn has_same_hardware(&self, other: &Self) -> Option<bool> {
        let (ours, theirs) = (&self.factory_macs, &other.factory_macs);
        (!ours.is_empty() && !theirs.is_empty())
            .then(|| ours.is_subset(theirs) || theirs.is_subset(ours))
    }

    /// Compares each family in which both have addresses, since one family often comes up before
    /// the other. It is not enough to have one address in common, which may be for maintenance.
    fn has_same_addresses(&self, other: &Self) -> Option<bool> {
        let compare = |ipv4: bool| {
            let [ours, theirs] = [self, other].map(|machine| {
                let of_family = machine.addresses.iter().filter(|ip| ip.is_ipv4() == ipv4);
                of_family.collect::<Vec<_>>()
            });
            (!ours.is_empty() && !theirs.is_empty()).then(|| ours == theirs)
        };
        [true, false]
            .into_iter()
            .filter_map(compare)
            .reduce(|a, b| a && b)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    /// Reads `FACTORY-MACS; ADDRESSES; UNDERLAY-MACS; BOOT`.
    fn machine(text: &str) -> Machine {
        let fields: Vec<_> = text.split(';').collect();
        let words = |n: usize| fields[n].split_whitespace();
        Machine {
            factory_macs: words(0).map(String::from).collect(),
            addresses: words(1).map(|ip| ip.parse().unwrap()).collect(),
            underlay_macs: words(2).map(String::from).collect(),
            boot: Some((fields[3].trim().into(), 1)),
            state_dir: PathBuf::new(),
        }
    }

    #[test]
    fn a_machine_is_recognised_after_its_ordinary_changes() {
        for (change, earlier, now) in [
            ("new lease", "a; 192.0.2.1; a; 1", "a; 192.0.2.2; a; 2"),
            ("card added", "a; 192.0.2.1; a; 1", "a b; 192.0.2.1; b; 2"),
            ("random MAC", "; 192.0.2.1; x; 1", "; 192.0.2.1; y; 2"),
            ("no lease yet", "; 192.0.2.1; x; 1", "; ; x; 2"),
            ("no IPv6 yet", "; 192.0.2.1 ::1; x; 1", "; 192.0.2.1; y; 2"),
            ("renumbered", "; 192.0.2.1; x; 1", "; 192.0.2.2; x; 1"),
        ] {
            let difference = machine(now).difference_from(&machine(earlier));
            assert_eq!(difference, None, "{change}");
        }
    }

    #[test]
    fn a_copy_is_told_apart_whatever_it_shares() {
        for (shared, earlier, now) in [
            ("address", "a; 192.0.2.1; a; 1", "b; 192.0.2.1; b; 2"),
            ("USB adapter", "a u; ; u; 1", "b u; ; u; 2"),
            ("underlay MAC", "; 192.0.2.1; x; 1", "; 192.0.2.2; x; 2"),
            (
                "one address",
                "; 10.0.0.1; x; 1",
                "; 10.0.0.1 10.0.0.2; y; 2",
            ),
            ("one family", "; 10.0.0.1 ::1; x; 1", "; 10.0.0.1 ::2; y; 2"),
            ("lack of a lease", "; ; x; 1", "; ; y; 2"),
        ] {
            let difference = machine(now).difference_from(&machine(earlier));
            assert!(difference.is_some(), "{shared}");
        }
        let original = machine("a; 192.0.2.1; a; 1");
        let beside_it = Machine {
            state_dir: "/copy".into(),
            ..machine("a; 192.0.2.2; a; 1")
        };
        assert!(beside_it.difference_from(&original).is_some());
    }

    #[test]
    fn neither_a_made_up_mac_nor_the_gateways_is_a_feature() {
        let link = |name: &str, mac: &str, permanent: &str| Link {
            name: name.into(),
            mac: mac.parse().unwrap(),
            permanent_mac: permanent.parse().ok(),
            ..Link::default()
        };
        let links = [
            link("eth0", "52:54:00:12:34:56", "52:54:00:12:34:56"),
            link("eth1", "02:00:00:00:00:01", "00:00:5e:00:53:01"),
        ];
        let config = "[xtr]\nunderlay = ['eth0', 'eth1']\naccess = ['eth1']";
        let machine = Machine::from_links(&links, &Config::parse(config, Path::new("x")).unwrap());
        assert!(machine.factory_macs.iter().eq(["00:00:5e:00:53:01"]));
        assert!(machine.underlay_macs.iter().eq(["52:54:00:12:34:56"]));
    }
}
