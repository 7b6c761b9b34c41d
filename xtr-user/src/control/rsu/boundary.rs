//! All that passes between a road-side unit and the router around it.

use std::net::IpAddr;

use serde::Serialize;

use crate::{
    control::plane::{Action, Arrival, Attachment, Host, Kernel},
    wire::{IpEid, Mac, handover::Handover},
};

/// What an RSU reads of the router's other parts.
pub trait Routing {
    /// The RSUs up to `hops` steps from `rsu` on the vehicle's path. There are none until its mapping is cached.
    fn path_neighbours(&self, vehicle: Host, rsu: IpAddr, hops: usize) -> Vec<IpAddr>;
    /// Whether the vehicle's mapping is cached, and lists `rsu` in its path.
    fn is_on_path(&self, vehicle: Host, rsu: IpAddr) -> bool;
    /// Whether an address is a locator of some cached or static mapping.
    fn is_locator(&self, router: IpAddr) -> bool;
    /// The multicast groups that a station listens to.
    fn groups_of(&self, station: Host) -> Vec<Host>;
}

/// Everything outside an RSU that it may read while it handles an input.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    pub routing: &'a dyn Routing,
    pub kernel: &'a dyn Kernel,
}

/// How the radio names a station.
#[derive(Clone, Copy, Debug)]
pub enum Radio {
    Eid(Host),
    Mac(Mac),
}

/// What an RSU asks of the router, or tells it. Outcomes are to be handled in order.
#[derive(Debug)]
pub enum Outcome {
    /// Pass this on to the data plane.
    Act(Action),
    /// Send a hand-over message to this RLOC.
    Tell(IpAddr, Handover),
    /// Forward a packet over its last hop, which lowers its TTL and fits it to the link. The data
    /// plane notes it as the last delivery to `station`, if one is named.
    Deliver {
        to: Attachment,
        station: Option<Host>,
        arrival: Arrival,
    },
    /// Look `address` up in the mapping system on behalf of `station`, before a packet needs it.
    Prefetch { station: Host, address: IpAddr },
    /// Send a Solicit-Map-Request to an ITR that still sends here for `moved`. `sender` is an EID
    /// behind that ITR.
    SolicitMapRequest {
        itr: IpAddr,
        moved: IpEid,
        sender: IpEid,
    },
    /// A station has been heard here. Its packets may still be held.
    Arrived(Host),
    /// A station's packets are delivered from now on.
    Admitted(Host, Attachment),
    /// A station that is here now speaks from another port or MAC address.
    Reattached(Host),
    /// A station is still here, so the RSUs ahead should be reminded of its multicast channels.
    StillHere(Host),
    /// The kernel has begun or ceased to deliver to a station, and its multicast groups must follow.
    GateMoved(Host),
    /// A station is out of range or being claimed, and its packets, multicast too, are ours to hold.
    StillAwaited(Host),
    /// Another RSU has taken a station over, and may not know its multicast channels.
    Lent { station: Host, to: IpAddr },
    /// A station has left. `taken_over` says that another router is known to have it.
    Departed { station: Host, taken_over: bool },
    /// A vehicle is at `rsu`, which may be this one. This is evidence for the router's own tracker.
    Sighted { vehicle: Host, rsu: IpAddr },
}

/// The `rsu` section of the counters.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Counters {
    pub arrivals: u64,
    pub departures: u64,
    pub held: u64,
    pub released: u64,
    /// Copies that the vehicle got from another RSU.
    pub suppressed: u64,
    pub expired: u64,
    /// Packets that were sent, and let go for lack of room before they were confirmed.
    pub unguarded: u64,
    pub solicitations: u64,
    /// Those of the solicitations that went to everyone.
    pub broadcasts: u64,
    /// Spells in which a station stopped answering, after which packets were sent again.
    pub fades: u64,
    /// Packets that another RSU has sent us because we lacked them, and that we have sent to one.
    pub fetched: u64,
    pub supplied: u64,
    pub claims_unanswered: u64,
    pub reports_sent: u64,
}

/// An RSU's share of the `dropped` section of the counters.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Drops {
    /// Packets for a roaming EID that is not here, with holding off.
    pub station_absent: u64,
    pub stations_full: u64,
    pub hold_full: u64,
    /// Packets that were older than the `max-age` of their class.
    pub max_age: u64,
    /// Packets that the previous RSU listed, and then failed to send.
    pub unsupplied: u64,
    pub unexpected_message: u64,
}
