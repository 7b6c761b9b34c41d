//! Netlink requests that can wait for a lock in the kernel, which another program may hold for a
//! long time. A thread of their own keeps them from delaying a hand-over.

use std::{
    io,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc::{self, SyncSender},
    },
};

use rtnetlink::{
    packet_core::NLM_F_CREATE,
    packet_route::neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourMessage},
};

use super::bypass::Notice;
use crate::{
    datapath::driver,
    netlink::{
        Link, Message, Netlink, family,
        firewall::{Firewall, legacy_forward_chains},
    },
};

/// A job that finds no room is asked for again at the next tick.
const QUEUE: usize = 4096;

enum Job {
    Resolve(u32, IpAddr),
    /// The interfaces that should have an XDP program, and whether each is believed to take redirects.
    CheckPorts(Vec<(u32, Option<bool>)>),
    CheckFirewall,
}

/// The handle of the thread, which ends when this is dropped.
pub struct NetlinkWorker {
    queue: SyncSender<Job>,
    ports_changed: Arc<AtomicBool>,
}

fn resolve(netlink: &Netlink, ifindex: u32, address: IpAddr) {
    let mut request = NeighbourMessage::default();
    request.header.family = family(address);
    (request.header.ifindex, request.header.flags) = (ifindex, NeighbourFlags::Use);
    request
        .attributes
        .push(NeighbourAttribute::Destination(address.into()));
    // If this fails, the first packet on the slow path resolves it.
    let _ = netlink.request(Message::NewNeighbour(request), NLM_F_CREATE);
}

/// Whether an interface has lost its XDP program, or has started or stopped taking redirects.
fn has_changed(netlink: &Netlink, ifindex: u32, takes_redirects: Option<bool>) -> bool {
    let message = netlink.link_message(ifindex).ok().flatten();
    message.is_some_and(|message| Link::from_message(&message).xdp_program.is_none())
        || takes_redirects.is_some_and(|takes| takes != driver::takes_redirects(ifindex))
}

/// Logs each forward chain of the firewall once, when it appears.
struct FirewallWatch {
    /// `None` if the kernel lacks nftables.
    firewall: Option<Firewall>,
    generation: Option<i32>,
    nftables: Vec<String>,
    logged: Vec<String>,
}

impl FirewallWatch {
    fn new() -> Self {
        let firewall = Firewall::open().ok();
        Self {
            // Each later request would make the kernel look for the missing module again.
            firewall: firewall.filter(|firewall| firewall.generation().is_ok()),
            generation: None,
            nftables: Vec::new(),
            logged: Vec::new(),
        }
    }

    fn check(&mut self) {
        if let Some(firewall) = &self.firewall
            && let Ok(generation) = firewall.generation()
            && generation != self.generation
            && let Ok(chains) = firewall.forward_chains()
        {
            (self.generation, self.nftables) = (generation, chains);
        }
        let chains = [self.nftables.clone(), legacy_forward_chains()].concat();
        for chain in chains.iter().filter(|chain| !self.logged.contains(chain)) {
            tracing::warn!("{}", Notice::ForwardChain(chain.clone()));
        }
        self.logged = chains;
    }
}

impl NetlinkWorker {
    pub fn start() -> io::Result<Self> {
        let (netlink, (queue, jobs)) = (Netlink::open()?, mpsc::sync_channel(QUEUE));
        let ports_changed = Arc::<AtomicBool>::default();
        let changed = ports_changed.clone();
        let mut firewall = None;
        let mut run = move |job| match job {
            Job::Resolve(ifindex, address) => resolve(&netlink, ifindex, address),
            Job::CheckPorts(believed) => {
                let differs = believed
                    .into_iter()
                    .any(|(ifindex, takes)| has_changed(&netlink, ifindex, takes));
                changed.fetch_or(differs, Ordering::Relaxed);
            }
            Job::CheckFirewall => firewall.get_or_insert_with(FirewallWatch::new).check(),
        };
        std::thread::Builder::new()
            .name("xtr-netlink".into())
            .spawn(move || jobs.into_iter().for_each(&mut run))?;
        Ok(Self {
            queue,
            ports_changed,
        })
    }

    pub fn resolve(&self, ifindex: u32, address: IpAddr) {
        let _ = self.queue.try_send(Job::Resolve(ifindex, address));
    }

    pub fn check_firewall(&self) {
        let _ = self.queue.try_send(Job::CheckFirewall);
    }

    /// Gives the result of the last check, and starts the next.
    pub fn ports_changed(&self, believed: Vec<(u32, Option<bool>)>) -> bool {
        let changed = self.ports_changed.swap(false, Ordering::Relaxed);
        if !changed {
            let _ = self.queue.try_send(Job::CheckPorts(believed));
        }
        changed
    }
}
