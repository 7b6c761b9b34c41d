//! Proxy ARP (RFC 1027) and proxy Neighbor Discovery (RFC 4861 §7.2.8) on a road-side unit.
//!
//! Vehicles that share a subnet take each other to be on one link, wherever they are. So when one
//! asks for an EID that is mapped and is not on its link, the RSU answers with its own MAC address,
//! and the packets then come to it to be encapsulated.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    context::{Context, Place},
    map_cache::MapCache,
};
use crate::{
    control::{
        plane::{AccessLink, Action, Attachment, Host, Port},
        rsu::RoadSideUnit,
        schedule::{Buckets, Deadlines},
    },
    status,
    wire::{
        neighbour::{Message, Question},
        packet::link,
    },
};

/// How long the target has to answer our own solicitation before it is taken to be elsewhere. This
/// allows for a radio that takes 50 ms each way.
const LINK_WAIT: Duration = Duration::from_millis(150);
/// How long a question waits for the target's mapping. By then the asker has asked again.
const MAPPING_WAIT: Duration = Duration::from_secs(1);
/// The most targets that are looked for in a second, in all and for one asker. With
/// [`MAPPING_WAIT`], the first also bounds the table.
const RATE: u32 = 100;
const RATE_PER_ASKER: u32 = 20;
/// The most hosts that wait for an answer about one target.
const MAX_ASKERS: usize = 8;

pub enum Outcome {
    Act(Action),
    /// Look `target` up in the mapping system, on behalf of `asker`.
    Prefetch {
        asker: Host,
        target: IpAddr,
    },
}

/// The questions about one target, on one link, that have not been answered.
struct Pending {
    questions: Vec<Question>,
    give_up: Instant,
}

pub struct NeighbourProxy {
    pending: BTreeMap<(Port, Host), Pending>,
    /// When to decide whether to answer for each target.
    decisions: Deadlines<(Port, Host)>,
    rate: Buckets,
    rate_per_asker: Buckets,
    answers: u64,
    withheld: u64,
    outcomes: VecDeque<Outcome>,
}

/// The roaming EID that has asked a question, if one has. Other hosts, and other RSUs that share the
/// link, get no answers.
fn asker(cx: &Context, rsu: &RoadSideUnit, link: &AccessLink, question: Question) -> Option<Host> {
    let sender = Host {
        instance: link.instance,
        address: question.sender,
    };
    match sender.address {
        // Only the MAC address tells whose a link-local address is.
        IpAddr::V6(address) if address.is_unicast_link_local() => rsu.station_at(
            Attachment {
                port: link.port,
                mac: question.mac,
            },
            sender,
        ),
        _ => (cx.place(sender) == Place::Roaming).then_some(sender),
    }
}

/// Whether an address could be an EID at another router, or on another link of this one.
fn may_be_elsewhere(cx: &Context, target: Host) -> bool {
    let has_link_scope = match target.address {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    !(has_link_scope || target.address.is_multicast() || target.address.is_unspecified())
        && matches!(cx.place(target), Place::Roaming | Place::Elsewhere)
        && !cx.links.own.contains(&target.address)
}

fn is_on_link(rsu: &RoadSideUnit, port: Port, target: Host) -> bool {
    rsu.attachment(target).is_some_and(|at| at.port == port)
}

impl NeighbourProxy {
    pub fn new() -> Self {
        Self {
            pending: BTreeMap::new(),
            decisions: Deadlines::default(),
            rate: Buckets::new(1, RATE),
            rate_per_asker: Buckets::new(256, RATE_PER_ASKER),
            answers: 0,
            withheld: 0,
            outcomes: VecDeque::new(),
        }
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add("router", "proxy_answers", self.answers);
        counters.add("router", "proxy_answers_withheld", self.withheld);
    }

    /// Handles an ARP or Neighbor Discovery frame from an access link.
    pub fn on_frame(&mut self, cx: &Context, rsu: &RoadSideUnit, port: Port, frame: &[u8]) {
        let Some(link) = cx.links.access_link(port) else {
            return;
        };
        match Message::read(frame) {
            Some(Message::Question(question)) => self.on_question(cx, rsu, link, question),
            // The target is on the link, and answers the asker itself.
            Some(Message::Answer(address)) => {
                let key = (
                    port,
                    Host {
                        instance: link.instance,
                        address,
                    },
                );
                self.pending.remove(&key);
                self.decisions.remove(&key);
            }
            None => {}
        }
    }

    fn on_question(
        &mut self,
        cx: &Context,
        rsu: &RoadSideUnit,
        link: &AccessLink,
        question: Question,
    ) {
        let target = Host {
            instance: link.instance,
            address: question.target,
        };
        if question.is_about_own_address()
            || !may_be_elsewhere(cx, target)
            || is_on_link(rsu, link.port, target)
        {
            return;
        }
        // A vehicle's router that asks for a host behind itself must hear from that host.
        let Some(asker) =
            asker(cx, rsu, link, question).filter(|&asker| asker != rsu.station_for(target))
        else {
            return;
        };
        let key = (link.port, target);
        match self.pending.get_mut(&key) {
            Some(pending) if pending.questions.contains(&question) => {}
            Some(pending) if pending.questions.len() < MAX_ASKERS => {
                pending.questions.push(question)
            }
            None if self.rate_per_asker.take(cx.now, asker) && self.rate.take(cx.now, ()) => {
                self.pending.insert(
                    key,
                    Pending {
                        questions: vec![question],
                        give_up: cx.now + MAPPING_WAIT,
                    },
                );
                self.decisions.set(key, cx.now + LINK_WAIT);
                self.outcomes.push_back(Outcome::Prefetch {
                    asker,
                    target: target.address,
                });
                // The target's answer to the asker would not reach us, so we ask too.
                if let Some(frame) = link::solicitation(link.mac, link.ipv4(), target.address, None)
                {
                    self.outcomes
                        .push_back(Outcome::Act(Action::Frame(link.port, frame)));
                }
            }
            _ => self.withheld += 1,
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.decisions.earliest()
    }

    /// Answers for one target that has stayed silent on the link, if it is an EID.
    pub fn on_timer(&mut self, cx: &Context, map_cache: &MapCache, rsu: Option<&RoadSideUnit>) {
        let Some(key @ (port, target)) = self.decisions.pop_due(cx.now) else {
            return;
        };
        let (Some(pending), Some(link), Some(rsu)) =
            (self.pending.remove(&key), cx.links.access_link(port), rsu)
        else {
            return;
        };
        let mapping = map_cache.entry_for(target);
        if mapping.is_none() && cx.now < pending.give_up {
            self.pending.insert(key, pending);
            self.decisions.set(key, cx.now + LINK_WAIT);
        } else if mapping.is_some_and(|(_, entry)| !entry.record.is_negative())
            && !is_on_link(rsu, port, target)
        {
            for frame in pending
                .questions
                .iter()
                .filter_map(|question| question.answer(link.mac))
            {
                self.answers += 1;
                self.outcomes
                    .push_back(Outcome::Act(Action::Frame(port, frame)));
            }
        }
    }
}
