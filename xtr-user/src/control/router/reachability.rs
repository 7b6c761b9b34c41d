//! Other routers' RLOCs, and whether they can be reached: RLOC probes (RFC 9301 §7.1), echoed
//! nonces (RFC 9300 §10.1) and path MTUs (RFC 9300 §7.2).

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::StdRng};
use serde::Serialize;
use xtr_common::flag;

use super::context::Context;
use crate::{
    control::{
        plane::{Action, Peer},
        responder,
        schedule::{Buckets, Deadlines},
    },
    status,
    wire::Eid,
};

/// A locator is dead once this many probes in a row have gone unanswered.
const MISSES: u8 = 3;
/// The most probes that are sent in a second, to all locators together.
const PROBE_RATE: u32 = 5000;
/// How often a doubtful or dead locator is probed while probing is otherwise off.
const FALLBACK_INTERVAL: Duration = Duration::from_secs(2);
/// How long we ask a peer to echo one nonce before we judge the result.
const ECHO_ROUND: Duration = Duration::from_secs(1);
/// How long we echo a peer's nonce while it asks. This must outlast the gaps in sparse traffic.
const ECHO_LIMIT: Duration = Duration::from_secs(3);
/// How long we go on echoing it once the peer has stopped asking.
const ECHO_TIME: Duration = Duration::from_millis(300);
const NONCE_BITS: u32 = 0xff_ffff;
/// A path MTU is forgotten after this, so that a larger size is tried again (RFC 1191 §6.3).
const MTU_LIFETIME: Duration = Duration::from_mins(10);
/// The least that a path must carry. A forged ICMP error can do no worse than this.
const IPV4_MIN_MTU: u32 = 576;
const IPV6_MIN_MTU: u32 = 1280;

pub enum Outcome {
    Act(Action),
    /// This RLOC has died, or has come back.
    Changed(IpAddr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// Send the next probe, or give up on the last one.
    Probe(IpAddr),
    /// Stop echoing the peer's nonce, or end a round of asking for ours.
    Echo(IpAddr),
    /// Forget the path MTU.
    PathMtu(IpAddr),
}

#[derive(Default, Serialize)]
struct Counters {
    probes: u64,
    locators_lost: u64,
    nonces_echoed: u64,
    echoes_heard: u64,
    path_mtus_learnt: u64,
}

/// An RLOC that a cached mapping names.
pub struct Remote {
    /// How many cohorts and paths name it, and how many cohorts want it probed.
    references: usize,
    probers: usize,
    /// The EID that its probes ask for.
    eid: Eid,
    /// This is `None` until it has been probed.
    pub reachable: Option<bool>,
    pub rtt: Option<Duration>,
    probe: Option<Probe>,
    /// What the kernel has been told of it.
    pub peer: Peer,
    echo: Echo,
}

/// A probe that has not been answered yet.
struct Probe {
    nonce: u64,
    sent: Instant,
    tries: u8,
}

/// The state of the echo-nonce exchange with one peer, in both directions.
#[derive(Default)]
struct Echo {
    /// Our nonce, until it comes back.
    asked: Option<u32>,
    /// Whether the peer has sent data in this round.
    heard: bool,
    /// The last nonce that the peer asked us to echo.
    answered: u32,
    /// Whether we are echoing it. A header has room for one nonce, so our own request pauses.
    answering: bool,
}

pub struct Reachability {
    remotes: BTreeMap<IpAddr, Remote>,
    /// The RLOC of each unanswered probe, by its nonce.
    probes: HashMap<u64, IpAddr>,
    probe_rate: Buckets,
    timers: Deadlines<Timer>,
    rng: StdRng,
    counters: Counters,
    /// Probe replies with a nonce that we are not waiting for.
    stray_replies: u64,
    outcomes: VecDeque<Outcome>,
}

fn probe_interval(cx: &Context) -> Duration {
    if cx.xtr.probe_interval.is_zero() {
        FALLBACK_INTERVAL
    } else {
        cx.xtr.probe_interval
    }
}

impl Reachability {
    pub fn new(rng: StdRng) -> Self {
        Self {
            remotes: BTreeMap::new(),
            probes: HashMap::new(),
            probe_rate: Buckets::new(1, PROBE_RATE),
            timers: Deadlines::default(),
            rng,
            counters: Counters::default(),
            stray_replies: 0,
            outcomes: VecDeque::new(),
        }
    }

    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    pub fn show_counters(&self, counters: &mut status::Counters) {
        counters.add_fields("router", &self.counters);
        counters.add("dropped", "unexpected_message", self.stray_replies);
    }

    pub fn get(&self, rloc: IpAddr) -> Option<&Remote> {
        self.remotes.get(&rloc)
    }

    pub fn rlocs(&self) -> impl Iterator<Item = IpAddr> {
        self.remotes.keys().copied()
    }

    /// An RLOC that has not been probed yet counts as reachable.
    pub fn is_reachable(&self, cx: &Context, rloc: IpAddr) -> bool {
        cx.links.can_send_to(rloc)
            && self
                .get(rloc)
                .is_none_or(|remote| remote.reachable != Some(false))
    }

    /// Takes a reference on each RLOC. `eid` is one that they serve, for probes to ask for.
    pub fn acquire(&mut self, cx: &Context, rlocs: impl IntoIterator<Item = IpAddr>, eid: &Eid) {
        for rloc in rlocs {
            let remote = self.remotes.entry(rloc).or_insert_with(|| {
                let peer = Peer::default();
                self.outcomes
                    .push_back(Outcome::Act(Action::Peer(rloc, Some(peer))));
                if cx.xtr.echo_nonce {
                    self.timers.set(Timer::Echo(rloc), cx.now);
                }
                Remote {
                    references: 0,
                    probers: 0,
                    eid: eid.clone(),
                    reachable: None,
                    rtt: None,
                    probe: None,
                    peer,
                    echo: Echo::default(),
                }
            });
            remote.references += 1;
        }
    }

    /// Gives a reference on each RLOC back, and forgets those that have none left.
    pub fn release(&mut self, rlocs: impl IntoIterator<Item = IpAddr>) {
        for rloc in rlocs {
            if let Some(remote) = self
                .remotes
                .get_mut(&rloc)
                .filter(|remote| remote.references > 1)
            {
                remote.references -= 1;
                continue;
            }
            self.end_probe(rloc);
            self.remotes.remove(&rloc);
            for timer in [Timer::Probe(rloc), Timer::Echo(rloc), Timer::PathMtu(rloc)] {
                self.timers.remove(&timer);
            }
            self.outcomes
                .push_back(Outcome::Act(Action::Peer(rloc, None)));
        }
    }

    /// A cohort wants the RLOCs in `now` probed, in place of those in `before`.
    pub fn change_probed(&mut self, cx: &Context, before: &[IpAddr], now: &[IpAddr]) {
        for &rloc in now {
            let Some(remote) = self.remotes.get_mut(&rloc) else {
                continue;
            };
            remote.probers += 1;
            if self.timers.get(&Timer::Probe(rloc)).is_none() && !cx.xtr.probe_interval.is_zero() {
                self.timers.set(Timer::Probe(rloc), cx.now);
            }
        }
        for rloc in before {
            if let Some(remote) = self.remotes.get_mut(rloc) {
                remote.probers = remote.probers.saturating_sub(1);
            }
        }
    }

    /// Forgets what was learnt over links or with settings that have changed.
    pub fn restart_probes(&mut self, cx: &Context) {
        for rloc in self.rlocs().collect::<Vec<_>>() {
            self.end_probe(rloc);
            self.set_reachable(rloc, None);
            self.timers.set(Timer::Probe(rloc), cx.now);
            self.timers.set(Timer::Echo(rloc), cx.now);
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// Fires the one timer that is most overdue.
    pub fn on_timer(&mut self, cx: &Context) {
        match self.timers.pop_due(cx.now) {
            Some(Timer::Probe(rloc)) => self.on_probe_timer(cx, rloc),
            Some(Timer::Echo(rloc)) => self.on_echo_timer(cx, rloc),
            Some(Timer::PathMtu(rloc)) => self.edit_peer(rloc, |peer| peer.mtu = None),
            None => {}
        }
    }

    /// An underlay router says that our packet of `sent` bytes did not fit its `mtu`. Gives the MTU
    /// that is believed, or `None` if the packet would have fitted that.
    pub fn on_too_big(&mut self, cx: &Context, rloc: IpAddr, mtu: u32, sent: usize) -> Option<u16> {
        let least = if rloc.is_ipv4() {
            IPV4_MIN_MTU
        } else {
            IPV6_MIN_MTU
        };
        let mtu = u16::try_from(mtu.max(least)).unwrap_or(u16::MAX);
        if usize::from(mtu) >= sent {
            return None;
        }
        self.counters.path_mtus_learnt += 1;
        self.edit_peer(rloc, |peer| {
            peer.mtu = Some(peer.mtu.map_or(mtu, |old| old.min(mtu)))
        });
        self.timers.set(Timer::PathMtu(rloc), cx.now + MTU_LIFETIME);
        Some(mtu)
    }

    /// An underlay router says that the RLOC is unreachable. That is easy to forge, so only a probe
    /// can confirm it.
    pub fn on_unreachable(&mut self, cx: &Context, rloc: IpAddr) {
        if !cx.xtr.probe_interval.is_zero() {
            self.probe_now(cx, rloc);
        }
    }

    pub fn on_probe_reply(&mut self, cx: &Context, nonce: u64) {
        let Some(&rloc) = self.probes.get(&nonce) else {
            self.stray_replies += 1;
            return;
        };
        let rtt = self.end_probe(rloc).map(|probe| cx.now - probe.sent);
        if let Some(remote) = self.remotes.get_mut(&rloc) {
            remote.rtt = rtt;
        }
        self.confirm(cx, rloc);
    }

    /// A data packet from `rloc` had a nonce. `word` is the first of its LISP header.
    pub fn on_nonce(&mut self, cx: &Context, rloc: IpAddr, word: u32) {
        let Some(Remote { echo, .. }) = self.remotes.get_mut(&rloc) else {
            return;
        };
        let nonce = word & NONCE_BITS;
        echo.heard = true;
        if word & flag::ECHO == 0 {
            let end = cx.now + ECHO_TIME;
            if echo.answering && self.timers.get(&Timer::Echo(rloc)) > Some(end) {
                self.timers.set(Timer::Echo(rloc), end);
            }
            if echo.asked.take_if(|asked| *asked == nonce).is_some() {
                self.counters.echoes_heard += 1;
                if !echo.answering {
                    self.edit_peer(rloc, |peer| peer.nonce &= !flag::ECHO);
                }
                self.confirm(cx, rloc);
            }
        } else if std::mem::replace(&mut echo.answered, nonce) != nonce {
            echo.answering = true;
            self.counters.nonces_echoed += 1;
            self.edit_peer(rloc, |peer| peer.nonce = flag::NONCE | nonce);
            self.timers.set(Timer::Echo(rloc), cx.now + ECHO_LIMIT);
        }
    }

    fn edit_peer(&mut self, rloc: IpAddr, edit: impl FnOnce(&mut Peer)) {
        if let Some(Remote { peer, .. }) = self.remotes.get_mut(&rloc) {
            let old = *peer;
            edit(peer);
            if *peer != old {
                self.outcomes
                    .push_back(Outcome::Act(Action::Peer(rloc, Some(*peer))));
            }
        }
    }

    /// Probes a locator that is in doubt, even if probing is off.
    fn probe_now(&mut self, cx: &Context, rloc: IpAddr) {
        if self
            .get(rloc)
            .is_some_and(|remote| remote.probe.is_none() && remote.reachable != Some(false))
        {
            self.send_probe(cx, rloc);
        }
    }

    fn on_probe_timer(&mut self, cx: &Context, rloc: IpAddr) {
        let Some(remote) = self.get(rloc) else {
            return;
        };
        let wanted = remote.probers > 0 && !cx.xtr.probe_interval.is_zero();
        if wanted || remote.probe.is_some() {
            if remote
                .probe
                .as_ref()
                .is_some_and(|probe| probe.tries >= MISSES)
            {
                self.set_reachable(rloc, Some(false));
            }
            self.send_probe(cx, rloc);
        }
    }

    fn send_probe(&mut self, cx: &Context, rloc: IpAddr) {
        let interval = probe_interval(cx);
        if !cx.links.can_send_to(rloc) || !self.probe_rate.take(cx.now, ()) {
            let pause = interval.mul_f64(self.rng.random_range(0.1..1.0));
            return self.timers.set(Timer::Probe(rloc), cx.now + pause);
        }
        let Some(remote) = self.remotes.get_mut(&rloc) else {
            return;
        };
        // One nonce serves until it is answered, so that a slow answer still counts.
        let probe = remote.probe.get_or_insert_with(|| Probe {
            nonce: self.rng.random(),
            sent: cx.now,
            tries: 0,
        });
        (probe.sent, probe.tries) = (cx.now, probe.tries.saturating_add(1));
        self.probes.insert(probe.nonce, rloc);
        self.counters.probes += 1;
        if let Ok(datagram) = responder::probe(rloc, probe.nonce, &remote.eid, &cx.links.rlocs) {
            self.outcomes.push_back(Outcome::Act(datagram.into()));
        }
        let patience = if remote.reachable == Some(false) {
            interval
        } else {
            (interval / 4).max(remote.rtt.unwrap_or_default() * 2)
        };
        self.timers.set(Timer::Probe(rloc), cx.now + patience);
    }

    fn end_probe(&mut self, rloc: IpAddr) -> Option<Probe> {
        let probe = self.remotes.get_mut(&rloc)?.probe.take()?;
        self.probes.remove(&probe.nonce);
        Some(probe)
    }

    /// The RLOC has proved to be reachable, so its next probe can wait.
    fn confirm(&mut self, cx: &Context, rloc: IpAddr) {
        self.end_probe(rloc);
        let pause = probe_interval(cx).mul_f64(self.rng.random_range(0.8..1.0));
        self.timers.set(Timer::Probe(rloc), cx.now + pause);
        self.set_reachable(rloc, Some(true));
    }

    fn set_reachable(&mut self, rloc: IpAddr, reachable: Option<bool>) {
        let Some(remote) = self.remotes.get_mut(&rloc) else {
            return;
        };
        let was_dead = std::mem::replace(&mut remote.reachable, reachable) == Some(false);
        let dead = reachable == Some(false);
        if was_dead != dead {
            self.counters.locators_lost += u64::from(dead);
            match reachable {
                Some(false) => tracing::warn!(%rloc, "a locator does not answer probes"),
                Some(true) => tracing::info!(%rloc, "a locator answers again"),
                None => {}
            }
            self.outcomes.push_back(Outcome::Changed(rloc));
        }
    }

    fn on_echo_timer(&mut self, cx: &Context, rloc: IpAddr) {
        if !cx.xtr.echo_nonce {
            return self.edit_peer(rloc, |peer| peer.nonce = 0);
        }
        let Some(Remote { echo, .. }) = self.remotes.get_mut(&rloc) else {
            return;
        };
        let interrupted = std::mem::take(&mut echo.answering);
        // We may have sent no packet for the peer to echo, so a probe has the last word.
        let doubtful = !interrupted && std::mem::take(&mut echo.heard) && echo.asked.is_some();
        if !interrupted {
            // If the peer still asks for the same nonce, it did not hear our echo, and gets another.
            echo.answered = 0;
        }
        let nonce = *echo
            .asked
            .get_or_insert_with(|| self.rng.random_range(1..=NONCE_BITS));
        self.edit_peer(rloc, |peer| peer.nonce = flag::NONCE | flag::ECHO | nonce);
        self.timers.set(Timer::Echo(rloc), cx.now + ECHO_ROUND);
        if doubtful {
            self.probe_now(cx, rloc);
        }
    }
}
