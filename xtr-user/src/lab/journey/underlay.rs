//! The tunnel routers' places on the underlay, and what their links do to packets.

use std::{net::IpAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{Family, Journey, addresses::Site};
use crate::lab::{Datagram, DelayedLink, Link, Netns, Node, Veth, binary, carry_on};

/// Room for the outer headers around a full-size packet.
const UNDERLAY_MTU: u32 = 1600;
const CONTROL_PORT: u16 = 4342;
/// How a hand-over message begins: type 15 (RFC 9304 §3), and sub-type 0xf78.
const HAND_OVER: [u8; 2] = [0xff, 0x78];

/// A tunnel router's place in the network.
pub struct Router {
    pub netns: Netns,
    /// The bridge's end of its underlay link.
    pub port: Link,
    pub rlocs: Vec<IpAddr>,
    pub node: Option<Node>,
    pub(super) site: Site,
    binary: PathBuf,
    /// It carries the underlay link's frames, if the link is not a plain cable.
    _faulty_link: Option<DelayedLink>,
}

impl Router {
    pub(super) fn new(journey: &Journey, bridge: &Link, site: Site) -> Result<Self> {
        carry_on()?;
        let netns = Netns::new()?;
        let (cable, port_name) = (Veth::with_mtu(UNDERLAY_MTU), site.port_name());
        let (near, far) = ((&netns, "underlay"), (&bridge.netns, port_name.as_str()));
        let faulty_link = faults(journey, site)
            .map(|rule| DelayedLink::with_rule(cable, near, far, rule))
            .transpose()?;
        let (link, port) = match &faulty_link {
            Some(link) => link.ends.clone(),
            None => cable.join(near.0, near.1, far.0, far.1)?,
        };
        join_underlay(bridge, &link, &port, site)?;
        let other_build = journey.other_build.as_ref().filter(|other| {
            other.itr && site == Site::ITR || other.rsus.iter().any(|&rsu| site == Site::rsu(rsu))
        });
        Ok(Self {
            netns,
            port,
            rlocs: site.rlocs(journey.rlocs),
            node: None,
            site,
            binary: other_build.map_or_else(binary, |other| Ok(other.binary.clone()))?,
            _faulty_link: faulty_link,
        })
    }

    pub(super) fn spawn(&mut self, config: &str) -> Result<()> {
        self.node = Some(Node::spawn_binary(&self.binary, &self.netns, config)?);
        Ok(())
    }

    pub fn node(&mut self) -> Result<&mut Node> {
        self.node.as_mut().context("the router has not started")
    }
}

pub(super) fn join_underlay(bridge: &Link, link: &Link, port: &Link, site: Site) -> Result<()> {
    port.join(bridge)?;
    for family in [Family::Ipv4, Family::Ipv6] {
        link.address(&site.address(family).to_string())?;
    }
    Ok(())
}

/// The rule for a router's link, if it delays or loses anything. A message is lost on the link of
/// its receiver, so that it runs the risk only once.
fn faults(journey: &Journey, site: Site) -> Option<impl FnMut(&[u8]) -> Option<Duration> + use<>> {
    let step = journey.second_itr.filter(|_| site == Site::SECOND_ITR);
    let lost_percent = journey.messages_lost_percent;
    if step.is_none() && lost_percent == 0 {
        return None;
    }
    let own = site.rlocs(journey.rlocs);
    let last_first = (0..journey.rsus).rev();
    let last_first: Vec<_> = (last_first.map(|rsu| Site::rsu(rsu).rloc(journey.rlocs))).collect();
    let mut random = SmallRng::seed_from_u64(site.number().into());
    Some(move |frame: &[u8]| {
        let Some(Datagram { to, payload, .. }) = Datagram::in_frame(frame) else {
            return Some(Duration::ZERO);
        };
        let for_us = to.port() == CONTROL_PORT && own.contains(&to.ip());
        if for_us && payload.starts_with(&HAND_OVER) && random.random_range(0..100) < lost_percent {
            return None;
        }
        let steps = last_first.iter().position(|&rloc| rloc == to.ip());
        Some(step.unwrap_or_default() * steps.unwrap_or(0) as u32)
    })
}
