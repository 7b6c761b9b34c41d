//! Other routers' RLOCs, and whether they can be reached: probes (RFC 9301 §7.1) and echoed nonces
//! (RFC 9300 §10.1).

use std::{
    collections::HashMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use rand::RngExt;
use xtr_common::flag;

use super::{
    Router, Timer,
    plane::{Action, Peer},
};
use crate::{control::responder, wire::Eid};

/// Unanswered probes in a row that make a locator dead.
const MISSES: u8 = 3;
/// For a doubtful or dead locator while probing is off.
const FALLBACK_INTERVAL: Duration = Duration::from_secs(2);
/// How long a nonce is asked for.
const ECHO_ROUND: Duration = Duration::from_secs(1);
/// How long one is echoed while the peer asks, which must outlast the gaps in sparse traffic, and
/// how long once it has stopped.
const ECHO_LIMIT: Duration = Duration::from_secs(3);
const ECHO_TIME: Duration = Duration::from_millis(300);
const NONCE_BITS: u32 = 0xff_ffff;

pub type Remotes = HashMap<IpAddr, Remote>;

pub struct Remote {
    users: usize,
    probers: usize,
    /// What its probes ask for.
    eid: Eid,
    /// `None` until it has been probed.
    pub reachable: Option<bool>,
    pub rtt: Option<Duration>,
    probe: Option<Probe>,
    pub peer: Peer,
    echo: Echo,
}

struct Probe {
    nonce: u64,
    sent: Instant,
    tries: u8,
}

#[derive(Default)]
struct Echo {
    /// Our nonce, until it comes back.
    asked: Option<u32>,
    /// Whether the peer has sent data in this round.
    heard: bool,
    /// The peer's last nonce, and whether it takes the place of our own request.
    answered: u32,
    answering: bool,
}

impl Router {
    pub(super) fn is_reachable(&self, rloc: IpAddr) -> bool {
        self.speaks_to(rloc)
            && self
                .remotes
                .get(&rloc)
                .is_none_or(|remote| remote.reachable != Some(false))
    }

    pub(super) fn acquire_remote(&mut self, rloc: IpAddr, eid: &Eid) {
        let remote = self.remotes.entry(rloc).or_insert_with(|| {
            self.out
                .writes
                .push(Action::Peer(rloc, Some(Peer::default())));
            if self.xtr.echo_nonce {
                self.timers.set(Timer::Echo(rloc), self.now);
            }
            let (peer, echo) = Default::default();
            Remote {
                users: 0,
                probers: 0,
                eid: eid.clone(),
                reachable: None,
                rtt: None,
                probe: None,
                peer,
                echo,
            }
        });
        remote.users += 1;
    }

    pub(super) fn release_remote(&mut self, rloc: IpAddr) {
        match self.remotes.get_mut(&rloc) {
            Some(remote) if remote.users > 1 => remote.users -= 1,
            _ => {
                self.end_probe(rloc);
                self.remotes.remove(&rloc);
                [Timer::Probe(rloc), Timer::Echo(rloc), Timer::PathMtu(rloc)]
                    .iter()
                    .for_each(|timer| self.timers.remove(timer));
                self.out.writes.push(Action::Peer(rloc, None));
            }
        }
    }

    pub(super) fn edit_peer(&mut self, rloc: IpAddr, edit: impl FnOnce(&mut Peer)) {
        if let Some(remote) = self.remotes.get_mut(&rloc) {
            let old = remote.peer;
            edit(&mut remote.peer);
            self.out
                .writes
                .extend((remote.peer != old).then_some(Action::Peer(rloc, Some(remote.peer))));
        }
    }

    pub(super) fn want_probes(&mut self, rloc: IpAddr, wanted: bool) {
        let Some(remote) = self.remotes.get_mut(&rloc) else {
            return;
        };
        remote.probers = if wanted {
            remote.probers + 1
        } else {
            remote.probers.saturating_sub(1)
        };
        if wanted
            && self.timers.get(&Timer::Probe(rloc)).is_none()
            && !self.xtr.probe_interval.is_zero()
        {
            self.timers.set(Timer::Probe(rloc), self.now);
        }
    }

    /// Forgets what was learnt over links or with settings that have changed.
    pub(super) fn restart_probes(&mut self) {
        for rloc in self.remotes.keys().copied().collect::<Vec<_>>() {
            self.end_probe(rloc);
            self.judge(rloc, None);
            self.timers.set(Timer::Probe(rloc), self.now);
            self.timers.set(Timer::Echo(rloc), self.now);
        }
    }

    /// Probes a locator now, even if probing is off.
    pub(super) fn doubt(&mut self, rloc: IpAddr) {
        if self
            .remotes
            .get(&rloc)
            .is_some_and(|remote| remote.probe.is_none() && remote.reachable != Some(false))
        {
            self.send_probe(rloc);
        }
    }

    fn probe_interval(&self) -> Duration {
        Some(self.xtr.probe_interval)
            .filter(|interval| !interval.is_zero())
            .unwrap_or(FALLBACK_INTERVAL)
    }

    pub(super) fn on_probe_timer(&mut self, rloc: IpAddr) {
        let Some(remote) = self.remotes.get(&rloc) else {
            return;
        };
        let wanted = remote.probers > 0 && !self.xtr.probe_interval.is_zero();
        if wanted || remote.probe.is_some() {
            if remote
                .probe
                .as_ref()
                .is_some_and(|probe| probe.tries >= MISSES)
            {
                self.judge(rloc, Some(false));
            }
            self.send_probe(rloc);
        }
    }

    fn send_probe(&mut self, rloc: IpAddr) {
        let (interval, fresh) = (self.probe_interval(), self.nonce());
        if !self.speaks_to(rloc) || !self.rates.probes.take(self.now, ()) {
            return self.timers.set(
                Timer::Probe(rloc),
                self.now + interval.mul_f64(self.rng.random_range(0.1..1.0)),
            );
        }
        let Some(remote) = self.remotes.get_mut(&rloc) else {
            return;
        };
        // One nonce serves until it is answered, so that a slow answer still counts.
        let probe = remote.probe.get_or_insert(Probe {
            nonce: fresh,
            sent: self.now,
            tries: 0,
        });
        (probe.sent, probe.tries) = (self.now, probe.tries.saturating_add(1));
        self.probes.insert(probe.nonce, rloc);
        self.counters.router.probes += 1;
        self.out
            .datagrams(responder::probe(rloc, probe.nonce, &remote.eid, &self.links.rlocs).ok());
        let patience = if remote.reachable == Some(false) {
            interval
        } else {
            (interval / 4).max(remote.rtt.unwrap_or_default() * 2)
        };
        self.timers.set(Timer::Probe(rloc), self.now + patience);
    }

    fn end_probe(&mut self, rloc: IpAddr) -> Option<Probe> {
        self.remotes
            .get_mut(&rloc)?
            .probe
            .take()
            .inspect(|probe| _ = self.probes.remove(&probe.nonce))
    }

    pub(super) fn on_probe_reply(&mut self, nonce: u64) {
        let Some(&rloc) = self.probes.get(&nonce) else {
            return self.counters.dropped.unexpected_message += 1;
        };
        let rtt = self.end_probe(rloc).map(|probe| self.now - probe.sent);
        self.remotes
            .entry(rloc)
            .and_modify(|remote| remote.rtt = rtt);
        self.confirm(rloc);
    }

    fn confirm(&mut self, rloc: IpAddr) {
        self.end_probe(rloc);
        self.timers.set(
            Timer::Probe(rloc),
            self.now
                + self
                    .probe_interval()
                    .mul_f64(self.rng.random_range(0.8..1.0)),
        );
        self.judge(rloc, Some(true));
    }

    fn judge(&mut self, rloc: IpAddr, reachable: Option<bool>) {
        let Some(remote) = self.remotes.get_mut(&rloc) else {
            return;
        };
        let (was_dead, dead) = (
            std::mem::replace(&mut remote.reachable, reachable) == Some(false),
            reachable == Some(false),
        );
        if was_dead != dead {
            self.counters.router.locators_lost += u64::from(dead);
            match reachable {
                Some(false) => tracing::warn!(%rloc, "a locator does not answer probes"),
                Some(true) => tracing::info!(%rloc, "a locator answers again"),
                None => {}
            }
            self.reachability_changed(rloc);
        }
    }

    /// Ends an echo, or a round of asking for one.
    pub(super) fn on_echo_timer(&mut self, rloc: IpAddr) {
        let fresh = self.rng.random_range(1..=NONCE_BITS);
        let Some(Remote { echo, .. }) = self.remotes.get_mut(&rloc).filter(|_| self.xtr.echo_nonce)
        else {
            return self.edit_peer(rloc, |peer| peer.nonce = 0);
        };
        let interrupted = std::mem::take(&mut echo.answering);
        // We may have sent nothing to echo, so a probe has the last word.
        let doubtful = !interrupted && std::mem::take(&mut echo.heard) && echo.asked.is_some();
        if !interrupted {
            // A request that is still there was not heard, and is answered again.
            echo.answered = 0;
        }
        let nonce = *echo.asked.get_or_insert(fresh);
        self.edit_peer(rloc, |peer| peer.nonce = flag::NONCE | flag::ECHO | nonce);
        self.timers.set(Timer::Echo(rloc), self.now + ECHO_ROUND);
        if doubtful {
            self.doubt(rloc);
        }
    }

    /// `word` is the first of a LISP header with a nonce.
    pub(super) fn on_nonce(&mut self, rloc: IpAddr, word: u32) {
        let Some(Remote { echo, .. }) = self.remotes.get_mut(&rloc) else {
            return;
        };
        let nonce = word & NONCE_BITS;
        echo.heard = true;
        if word & flag::ECHO == 0 {
            let end = self.now + ECHO_TIME;
            if echo.answering && self.timers.get(&Timer::Echo(rloc)) > Some(end) {
                self.timers.set(Timer::Echo(rloc), end);
            }
            if echo.asked.take_if(|asked| *asked == nonce).is_some() {
                self.counters.router.echoes_heard += 1;
                if !echo.answering {
                    self.edit_peer(rloc, |peer| peer.nonce &= !flag::ECHO);
                }
                self.confirm(rloc);
            }
        } else if std::mem::replace(&mut echo.answered, nonce) != nonce {
            echo.answering = true;
            self.counters.router.nonces_echoed += 1;
            self.edit_peer(rloc, |peer| peer.nonce = flag::NONCE | nonce);
            self.timers.set(Timer::Echo(rloc), self.now + ECHO_LIMIT);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use rand::{SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{
        config::Config,
        control::router::{Inheritance, Links, Start},
    };

    #[test]
    fn a_nonce_is_echoed_across_gaps_in_traffic_until_the_peer_stops_asking() {
        let text = "[xtr]\nunderlay = ['wan']\naccess = ['lan']\necho-nonce = true\n\
                    eids = [{ prefix = '10.1.0.0/24' }]\n\
                    static-mappings = [{ eid = '10.2.0.0/24', rlocs = ['192.0.2.2'] }]";
        let config = Config::parse(text, "xtr.toml".as_ref()).unwrap();
        let start = Start {
            xtr: config.xtr.unwrap().into(),
            rsu: None,
            links: Links {
                rlocs: vec![[192, 0, 2, 1].into()],
                ..Links::default()
            },
            xtr_id: 1,
            here: None,
            inheritance: Inheritance::default(),
        };
        let rng = StdRng::seed_from_u64(1);
        let mut router = Router::new(start, Instant::now(), SystemTime::now(), rng);
        let peer = IpAddr::from([192, 0, 2, 2]);
        let mut sent_after = |heard: u32, millis| {
            router.on_nonce(peer, flag::NONCE | heard);
            router.advance(router.now + Duration::from_millis(millis));
            if router.timers.get(&Timer::Echo(peer)) <= Some(router.now) {
                router.on_echo_timer(peer);
            }
            router.remotes[&peer].peer.nonce
        };
        assert_eq!(sent_after(flag::ECHO | 7, 1000), flag::NONCE | 7);
        assert_eq!(sent_after(flag::ECHO | 7, 1000), flag::NONCE | 7);
        assert_ne!(sent_after(8, 400) & flag::ECHO, 0, "our own request");
    }
}
