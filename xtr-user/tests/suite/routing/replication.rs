//! Copies made in XDP. They go wrong only in real batches, so the tests make those.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::UdpSocket,
};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};
use xtr::lab::{Capture, Link, Node, Veth, wait_until};

use super::{net::*, packets::*};
use crate::support::counts;

/// A router with two uplinks, and receivers of both families behind each.
struct Fork {
    net: Net,
    site: Site,
    node: Node,
    /// On the first uplink and the second.
    taps: [Tap; 2],
}

/// Every third lies behind the second uplink.
fn receivers(count: u8) -> Vec<String> {
    let rloc = |index: u8| {
        let net = if index % 3 == 2 { 20 } else { 10 };
        if index.is_multiple_of(2) {
            format!("198.18.{net}.{}", index + 1)
        } else {
            format!("2001:db8:{net}::{}", index + 1)
        }
    };
    (0..count).map(rloc).collect()
}

/// Destinations, and how many receivers each has.
const LISTS: [(&str, u8); 5] = [
    ("10.16.0.1", 16),
    ("10.1.1.1", 1),
    ("239.0.0.5", 5),
    ("10.1.1.2", 2),
    ("239.0.0.20", 20),
];

impl Fork {
    fn new(veth: Veth, settings: &str) -> Result<Self> {
        let net = Net {
            veth,
            ..Net::new()?
        };
        net.core
            .sysctl("net.ipv4.ip_forward", "0")?
            .sysctl("net.ipv6.conf.all.forwarding", "0")?;
        let site = net.site(1)?;
        let second = net.uplink(&site.router, "wan2", 2)?;
        second
            .router
            .route("198.18.20.0/24", &V4.core(2))?
            .route("2001:db8:20::/64", &V6.core(2))?;
        for (uplink, number) in [(&site.uplink, 1), (&second, 2)] {
            for family in [V4, V6] {
                uplink
                    .router
                    .neighbour(&family.core(number), uplink.core.mac()?)?;
            }
        }
        let mapping = |&(to, count): &(&str, u8)| {
            let eid = if to.starts_with("239") {
                format!("multicast(10.1.0.2/32,{to}/32)")
            } else {
                format!("{to}/32")
            };
            let key = if count == 1 { "rlocs" } else { "rle" };
            format!(
                "[[xtr.static-mappings]]\neid = '{eid}'\n{key} = {:?}\n",
                receivers(count)
            )
        };
        let config = site.unaided(&format!(
            "{settings}\nprobe-interval = '0s'\nrtr = ['10.16.0.0/16', '10.1.1.0/24', '239.0.0.0/8']\n\
             [[xtr.mobility]]\neid = '10.0.0.0/8'\npattern = 'random'\n{}",
            LISTS.iter().map(mapping).collect::<String>()
        ));
        let [node] = start([(&site, config.replace("['wan']", "['wan', 'wan2']"))])?;
        let taps = [
            Tap::around(&site)?.1,
            Tap::new(&second.core, &second.router)?,
        ];
        Ok(Self {
            net,
            site,
            node,
            taps,
        })
    }

    /// Waits for the copies of `packets`, which are numbered by their ports, and checks each.
    fn expect(&mut self, packets: &[(Ip, u8)]) -> Result<()> {
        let (mut owed, mut words) = (BTreeMap::new(), BTreeMap::new());
        for (packet, count) in packets {
            owed.extend(
                receivers(*count)
                    .into_iter()
                    .map(|rloc| ((packet.word(0), rloc), packet)),
            );
        }
        let waited = wait_until("the copies", || {
            for (number, tap) in (1..).zip(&mut self.taps) {
                for outer in tap.drain()? {
                    let Some((header, inner)) = outer.inside() else {
                        continue;
                    };
                    let (family, rloc) = (
                        if outer.to.is_ipv4() { V4 } else { V6 },
                        outer.to.to_string(),
                    );
                    assert_eq!(
                        rloc.contains(family.pick(".20.", ":20:")),
                        number == 2,
                        "{rloc}"
                    );
                    let source = family.rloc(number);
                    // All the copies of a packet carry one number, and nothing else.
                    let number = xtr_common::number_in(header[0]);
                    let first = *words.entry(inner.word(0)).or_insert(header[0]);
                    assert!(first == 0 || first == xtr_common::numbered_word(number));
                    assert_eq!(
                        (outer.from.to_string(), outer.ttl, header),
                        (source, 63, [first, 0])
                    );
                    assert_eq!(usize::from(outer.word(4)), outer.payload.len());
                    let packet = owed.remove(&(inner.word(0), rloc)).cloned();
                    assert_eq!(
                        packet.map(|packet| packet.with(63, 0)),
                        Some(inner),
                        "to {}",
                        outer.to
                    );
                }
            }
            Ok(owed.is_empty())
        });
        waited.map_err(|error| error.context(format!("{:?} {:?}", owed.keys(), counts(&self.node))))
    }

    fn send_from_host(&mut self, lists: &[(&str, u8)], len: usize) -> Result<()> {
        let (host, _) = Tap::around(&self.site)?;
        for (port, &(to, count)) in (1..).zip(lists) {
            let packet = Ip::udp("10.1.0.2", to, port, &vec![7; len]);
            host.send(&packet)?;
            self.expect(&[(packet, count)])?;
        }
        Ok(())
    }
}

#[test]
fn each_rloc_gets_one_copy_in_batches_mixed_with_unicast() -> Result<()> {
    needs_root!();
    const ROUNDS: u16 = 100;
    const BATCH: u16 = 24;
    let mut fork = Fork::new(Veth::default(), "")?;
    fork.send_from_host(&LISTS[..4], 100)?;
    let slow = total(&fork.node, "slow_path")?;
    let before = count(&fork.node, "datapath.copies")?;

    // The kernel cuts one large send into frames, which reach XDP in one batch.
    let sender = fork.net.core.run(|| Ok(UdpSocket::bind("198.18.1.1:0")?))?;
    let mut wire = Capture::new(&Link {
        index: 0,
        ..fork.site.uplink.core.clone()
    })?;
    let (mut copies, mut batched) = (0, 0);
    for round in 0..ROUNDS {
        let packets: Vec<_> = (0..BATCH)
            .map(|index| {
                // The lists come in runs of every length.
                let (to, count) = LISTS[usize::from(index / (1 + round % 6) + round) % 4];
                (
                    Ip::udp("10.1.0.2", to, round * BATCH + index, b"copy"),
                    count,
                )
            })
            .collect();
        let frames: Vec<_> = packets
            .iter()
            .map(|(packet, _)| packet.under([0; 2]))
            .collect();
        setsockopt(&sender, UdpGsoSegment, &(frames[0].len() as i32))?;
        sender.send_to(&frames.concat(), "198.18.1.2:4341")?;
        fork.expect(&packets)?;
        copies += packets
            .iter()
            .map(|&(_, count)| u64::from(count))
            .filter(|&count| count > 1)
            .sum::<u64>();
        let seen = wire
            .drain()?
            .into_iter()
            .filter_map(|frame| Ip::read(&frame[14..]));
        let first: BTreeSet<_> = seen
            .filter(|packet| packet.is_to_port(4341))
            .take(BATCH.into())
            .map(|packet| packet.to)
            .collect();
        batched += u16::from(first.len() == 1);
    }
    assert!(
        batched > ROUNDS / 2,
        "only {batched} rounds were in before their first copy was out"
    );
    assert_eq!(count(&fork.node, "datapath.copies")? - before, copies);
    assert_eq!(total(&fork.node, "slow_path")?, slow);
    assert_eq!(
        count(&fork.node, "datapath.copies_failed")? + total(&fork.node, "dropped")?,
        0
    );
    Ok(())
}

#[test]
fn the_controller_makes_the_copies_that_xdp_cannot() -> Result<()> {
    needs_root!();
    let mut fork = Fork::new(Veth::with_mtu(9000), "")?;
    fork.send_from_host(&LISTS[4..], 100)?;
    assert_eq!(
        (
            count(&fork.node, "datapath.copies")?,
            count(&fork.node, "router.encapsulated")?
        ),
        (16, 4)
    );
    fork.send_from_host(&LISTS[2..3], 8000)?;
    assert_eq!(count(&fork.node, "slow_path.cannot_clone")?, 1);

    let mut generic = Fork::new(Veth::default(), "xdp-mode = 'generic'")?;
    generic.send_from_host(&LISTS, 100)?;
    assert_eq!(count(&generic.node, "slow_path.cannot_clone")?, 4);
    Ok(())
}
