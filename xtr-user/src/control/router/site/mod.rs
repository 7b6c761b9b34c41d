//! The site's side of the mapping system: it registers this router's mappings, answers Map-Requests
//! for them, and sends Solicit-Map-Requests (SMRs) to the peers when they change.

mod records;

use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant, SystemTime},
};

use rand::{RngExt, rngs::StdRng};
use xtr_common::is_newer;

pub use self::records::{list_record, status_bits};
use super::{context::Context, key::is_multicast, map_cache::Table, reachability::Reachability};
use crate::{
    control::{
        output::Datagram,
        plane::Action,
        registrar::{self, Registrar},
        responder::{self, PositionPolicy, Responder},
        schedule::{Buckets, Deadlines},
    },
    status,
    wire::{Eid, IpEid, Message, Record},
};

/// The first SMRs wait this long after a change, so that the Map-Server has it by then.
const FIRST_SMR_DELAY: Duration = Duration::from_millis(250);
/// They are repeated once, three seconds later (RFC 9301 §6.1).
const LAST_SMR_DELAY: Duration = Duration::from_millis(3250);
/// The most prefixes that one round of SMRs names.
const MAX_SMR_PREFIXES: usize = 16;

pub enum Outcome {
    Act(Action),
    /// The records have been made anew, for settings or RLOCs that may have changed.
    Published,
    /// The Map-Server says that another router has registered an EID that was ours.
    RegisteredElsewhere(IpEid),
    /// A peer says that its mapping for this EID has changed.
    Solicited(Eid),
    /// The Map-Server gives the receivers of a channel whose source is in our site (RFC 8378 §5.3).
    ChannelChanged(Record),
}

/// The two rounds of SMRs that follow a change of our mappings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum SmrRound {
    First,
    Last,
}

pub struct Site {
    registrar: Registrar,
    responder: Responder,
    smr_rounds: Deadlines<SmrRound>,
    /// Allows one SMR a second to each peer that uses an old version of our mapping.
    smrs_per_peer: Buckets,
    smrs_sent: u64,
    rng: StdRng,
    outcomes: VecDeque<Outcome>,
}

pub fn registrar_settings(cx: &Context) -> registrar::Settings {
    registrar::Settings {
        period: cx.xtr.register_interval,
        ..registrar::Settings::new(cx.xtr.map_servers.clone(), cx.ids)
    }
}

fn responder_settings(Context { xtr, .. }: &Context) -> responder::Settings {
    let prefixes = |list: &[IpEid]| list.iter().map(|eid| eid.prefix).collect();
    responder::Settings {
        echo_nonce: xtr.echo_nonce,
        positions: PositionPolicy {
            readers: Some(prefixes(&xtr.position.readers)),
            blur_m: xtr.position.blur,
        },
        plain_locators: prefixes(&xtr.plain_locators_for),
        type5_geo: prefixes(&xtr.type5_geo_for),
        ..responder::Settings::new(&xtr.map_servers)
    }
}

/// Whether two records for one EID would make an ITR forward differently.
fn routes_differ(old: &Record, new: &Record) -> bool {
    let routes = |record: &Record| -> Vec<_> {
        let all = record.locators.iter();
        all.map(|it| (it.address.ip(), it.priority, it.weight, it.reachable))
            .collect()
    };
    old.eid.canonical() == new.eid.canonical()
        && (old.version != new.version || routes(old) != routes(new))
}

impl Site {
    pub fn new(cx: &Context, wall: SystemTime, rng: StdRng) -> Self {
        Self {
            registrar: Registrar::new(registrar_settings(cx), wall),
            responder: Responder::new(responder_settings(cx)),
            smr_rounds: Deadlines::default(),
            smrs_per_peer: Buckets::new(4096, 1),
            smrs_sent: 0,
            rng,
            outcomes: VecDeque::new(),
        }
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn registrar(&self) -> &Registrar {
        &self.registrar
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add("router", "smrs_sent", self.smrs_sent);
        counters.add_fields("registrar", self.registrar.counters());
        counters.add_fields("responder", self.responder.counters());
    }

    pub fn reconfigure(&mut self, cx: &Context) {
        self.responder.reconfigure(responder_settings(cx));
        let output = self.registrar.reconfigure(cx.now, registrar_settings(cx));
        self.take_from_registrar(output);
    }

    /// Registers, and answers with, what the settings and the links now say. `arrived` lists the
    /// roaming EIDs that are at this RSU.
    pub fn publish(&mut self, cx: &Context, arrived: &[IpEid]) {
        self.outcomes
            .push_back(Outcome::Act(Action::StatusBits(status_bits(cx))));
        // With no RLOC nothing can be sent, and what is registered is worth keeping.
        if cx.links.rlocs.is_empty() {
            return;
        }
        let mut own: Vec<_> = cx
            .xtr
            .eids
            .iter()
            .map(|site| records::site_record(cx, site))
            .collect();
        if self
            .registrar
            .records()
            .any(|old| own.iter().any(|new| routes_differ(old, new)))
        {
            // A flapping link must not put its SMRs off for ever, nor multiply them.
            self.smr_rounds
                .set_if_sooner(SmrRound::First, cx.now + FIRST_SMR_DELAY);
            self.smr_rounds.set(SmrRound::Last, cx.now + LAST_SMR_DELAY);
        }
        own.extend(
            arrived
                .iter()
                .filter_map(|&eid| records::arrival_record(cx, eid)),
        );
        self.responder.replace_all(own.iter().cloned());
        let whole = own.into_iter().map(|record| (record, false));
        let merged = records::path_records(cx)
            .into_iter()
            .map(|record| (record, true));
        let output = self.registrar.replace_all(cx.now, whole.chain(merged));
        self.take_from_registrar(output);
        self.outcomes.push_back(Outcome::Published);
    }

    /// Registers everything now, as after a link has come back.
    pub fn register_again(&mut self, cx: &Context) {
        let output = self.registrar.refresh(cx.now);
        self.take_from_registrar(output);
    }

    /// Withdraws all that is registered.
    pub fn withdraw(&mut self, cx: &Context) {
        let output = self.registrar.replace_all(cx.now, []);
        self.send(output.datagrams);
    }

    /// A roaming EID has come to this RSU.
    pub fn on_arrival(&mut self, cx: &Context, eid: IpEid) {
        if let Some(record) = records::arrival_record(cx, eid) {
            self.responder.set(record.clone());
            let output = self.registrar.set(cx.now, record, false);
            self.take_from_registrar(output);
        }
    }

    /// A roaming EID has left this RSU. If another router has `taken_over`, the registration is that
    /// router's now, and must not be withdrawn.
    pub fn on_departure(&mut self, cx: &Context, eid: IpEid, taken_over: bool) {
        let Some(Record { eid, .. }) = records::arrival_record(cx, eid) else {
            return;
        };
        self.responder.remove(&eid);
        if taken_over {
            self.registrar.forget(&eid);
        } else {
            let output = self.registrar.remove(cx.now, &eid);
            self.take_from_registrar(output);
        }
    }

    /// Offers a message that came to our address `to`, and says whether it was for the site.
    pub fn on_message(
        &mut self,
        cx: &Context,
        from: SocketAddr,
        to: IpAddr,
        message: &Message,
        bytes: &[u8],
    ) -> bool {
        if let Some(output) = self.responder.on_message(cx.now, from, to, message) {
            self.send(output.datagrams);
            for responder::Outcome::Smr { eids, .. } in output.outcomes {
                self.outcomes
                    .extend(eids.into_iter().map(Outcome::Solicited));
            }
        } else if let Some(output) = self.registrar.on_message(cx.now, from, message, bytes) {
            self.take_from_registrar(output);
        } else {
            return false;
        }
        true
    }

    /// Notes why a register did not leave, for the status to say.
    pub fn on_send_error(&mut self, to: SocketAddr, error: &std::io::Error) {
        self.registrar.on_send_error(to, error);
    }

    /// A packet from `itr` says which version of our mapping it holds (RFC 9302 §7.1).
    pub fn on_destination_version(
        &mut self,
        cx: &Context,
        itr: IpAddr,
        instance: u32,
        version: u16,
    ) {
        if is_newer(cx.xtr.map_version, version) && self.smrs_per_peer.take(cx.now, itr) {
            for site in cx
                .xtr
                .eids
                .iter()
                .filter(|site| site.prefix.instance == instance)
            {
                self.send_smr(cx, itr, site.prefix, None);
            }
        }
    }

    /// Tells `rloc` that the mapping of `changed` has. `theirs` is an EID behind `rloc`, in the same
    /// instance and address family.
    pub fn send_smr(&mut self, cx: &Context, rloc: IpAddr, changed: IpEid, theirs: Option<IpEid>) {
        self.smrs_sent += 1;
        let smrs = responder::smrs(rloc, self.rng.random(), changed, theirs, &cx.links.rlocs);
        self.send(smrs);
    }

    pub fn on_clock_step(&mut self, cx: &Context, wall: SystemTime) {
        let output = self.registrar.on_clock_step(cx.now, wall);
        self.take_from_registrar(output);
    }

    /// Sends the Map-Registers that are due.
    pub fn repeat_registers(&mut self, cx: &Context) {
        let output = self.registrar.on_timer(cx.now);
        self.take_from_registrar(output);
    }

    /// When [`Self::on_timer`] has a round of SMRs to send.
    pub fn next_timer(&self) -> Option<Instant> {
        self.smr_rounds.earliest()
    }

    /// Tells the routers that we talk to that our mappings have changed.
    pub fn on_timer(&mut self, cx: &Context, map_cache: &Table, reachability: &Reachability) {
        if self.smr_rounds.pop_due(cx.now).is_none() {
            return;
        }
        let kind = |eid: IpEid| (eid.instance, eid.prefix.addr().is_ipv4());
        let mut behind = HashMap::new();
        for (eid, entry) in map_cache
            .iter()
            .filter_map(|(key, entry)| Some((key.ip()?, entry)))
        {
            for rloc in entry
                .record
                .locators
                .iter()
                .filter_map(|locator| locator.address.ip())
            {
                let lowest = behind.entry((rloc, kind(eid))).or_insert(eid);
                *lowest = eid.min(*lowest);
            }
        }
        let peers = reachability.rlocs().filter(|&rloc| cx.is_peer(rloc));
        for rloc in peers.take(cx.xtr.limits.locators as usize) {
            for site in cx.xtr.eids.iter().take(MAX_SMR_PREFIXES) {
                let theirs = behind.get(&(rloc, kind(site.prefix))).copied();
                self.send_smr(cx, rloc, site.prefix, theirs);
            }
        }
    }

    fn take_from_registrar(&mut self, output: registrar::Output) {
        self.send(output.datagrams);
        for outcome in output.outcomes {
            match outcome {
                registrar::Outcome::Registered { server, eid } => {
                    tracing::debug!(%server, %eid, "registered")
                }
                registrar::Outcome::Moved { record } => self
                    .outcomes
                    .extend(record.eid.ip().map(Outcome::RegisteredElsewhere)),
                registrar::Outcome::Changed { record } if is_multicast(&record.eid) => {
                    self.outcomes.push_back(Outcome::ChannelChanged(record))
                }
                _ => {}
            }
        }
    }

    fn send(&mut self, datagrams: impl IntoIterator<Item = Datagram>) {
        self.outcomes.extend(
            datagrams
                .into_iter()
                .map(|datagram| Outcome::Act(datagram.into())),
        );
    }
}
