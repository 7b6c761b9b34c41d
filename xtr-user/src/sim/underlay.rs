//! The network between the routers: a link in each direction between every two nodes.

use std::time::Duration;

use rand::RngExt;

use super::{NodeId, Rng, up_to};

/// What the underlay does to packets in one direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub delay: Duration,
    /// Each packet takes up to this much longer.
    pub jitter: Duration,
    /// Whether jitter may let a packet overtake an earlier one.
    pub reorders: bool,
    /// The share of all packets that is lost.
    pub loss: f64,
}

impl Link {
    /// A link that keeps order and loses nothing.
    pub fn with_delay(delay: Duration) -> Self {
        Self {
            delay,
            jitter: Duration::from_micros(20),
            reorders: false,
            loss: 0.0,
        }
    }
}

pub struct Underlay {
    /// Between nodes that have no link of their own.
    pub usual: Link,
    /// The share of xtr's hand-over messages that is lost, on any link.
    pub handover_loss: f64,
    /// By sender and receiver: the link if it is not the usual one, and its last packet's arrival.
    links: Vec<Vec<(Option<Link>, Duration)>>,
}

impl Underlay {
    pub fn new() -> Self {
        Self {
            usual: Link::with_delay(Duration::from_micros(100)),
            handover_loss: 0.0,
            links: Vec::new(),
        }
    }

    fn link(&mut self, from: NodeId, to: NodeId) -> &mut (Option<Link>, Duration) {
        let nodes = from.0.max(to.0) + 1;
        if self.links.len() < nodes {
            self.links.resize(nodes, Vec::new());
            for row in &mut self.links {
                row.resize(nodes, Default::default());
            }
        }
        &mut self.links[from.0][to.0]
    }

    pub fn set_link(&mut self, from: NodeId, to: NodeId, link: Link) {
        self.link(from, to).0 = Some(link);
    }

    /// When a packet that is sent `now` arrives; `None` if it is lost.
    pub fn carry(
        &mut self,
        rng: &mut Rng,
        now: Duration,
        (from, to): (NodeId, NodeId),
        is_handover: bool,
    ) -> Option<Duration> {
        let (usual, handover_loss) = (self.usual, self.handover_loss);
        let (link, last) = self.link(from, to);
        let link = link.unwrap_or(usual);
        let mut loses = |share: f64| share > 0.0 && rng.random_bool(share);
        if loses(link.loss) || is_handover && loses(handover_loss) {
            return None;
        }
        let arrival = now + link.delay + up_to(rng, link.jitter);
        *last = arrival.max(*last);
        Some(if link.reorders { arrival } else { *last })
    }
}
