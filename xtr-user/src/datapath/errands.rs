//! Netlink requests that wait for the kernel's routing lock, which another program can hold for
//! a long time. A thread of their own keeps them from delaying a hand-over.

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
    packet_route::{
        RouteNetlinkMessage,
        neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourMessage},
    },
};

use super::{driver, netlink::Netlink, network::family};

/// What finds no room is asked for again at the next tick.
const QUEUE: usize = 4096;

enum Errand {
    Resolve(u32, IpAddr),
    /// Whether each interface is believed to take redirects.
    CheckRedirects(Vec<(u32, bool)>),
}

pub struct Errands {
    queue: SyncSender<Errand>,
    redirects_changed: Arc<AtomicBool>,
}

fn resolve(netlink: &Netlink, ifindex: u32, address: IpAddr) {
    let mut request = NeighbourMessage::default();
    request.header.family = family(address);
    (request.header.ifindex, request.header.flags) = (ifindex, NeighbourFlags::Use);
    request
        .attributes
        .push(NeighbourAttribute::Destination(address.into()));
    // If this fails, the first packet on the slow path resolves it.
    let _ = netlink.request(RouteNetlinkMessage::NewNeighbour(request), NLM_F_CREATE);
}

impl Errands {
    pub fn start() -> io::Result<Self> {
        let (netlink, (queue, errands)) = (Netlink::open()?, mpsc::sync_channel(QUEUE));
        let redirects_changed = Arc::<AtomicBool>::default();
        let changed = redirects_changed.clone();
        std::thread::Builder::new()
            .name("xtr-netlink".into())
            .spawn(move || {
                for errand in errands {
                    match errand {
                        Errand::Resolve(ifindex, address) => resolve(&netlink, ifindex, address),
                        Errand::CheckRedirects(believed) => {
                            let differs = believed
                                .into_iter()
                                .any(|(ifindex, takes)| takes != driver::takes_redirects(ifindex));
                            changed.fetch_or(differs, Ordering::Relaxed);
                        }
                    }
                }
            })?;
        Ok(Self {
            queue,
            redirects_changed,
        })
    }

    pub fn resolve(&self, ifindex: u32, address: IpAddr) {
        let _ = self.queue.try_send(Errand::Resolve(ifindex, address));
    }

    /// Gives the result of the last check, and starts the next.
    pub fn redirects_changed(&self, believed: Vec<(u32, bool)>) -> bool {
        let changed = self.redirects_changed.swap(false, Ordering::Relaxed);
        if !changed {
            let _ = self.queue.try_send(Errand::CheckRedirects(believed));
        }
        changed
    }
}
