//! Looking for a station that is not here. While another RSU hears it there is no need to, and
//! once its MAC address is known there is no need for broadcasts.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::boundary::Routing;
use super::shared::{Peer, Shared, Wake};
use crate::{
    control::plane::Host,
    wire::{Mac, handover::Presence},
};

/// How long to keep soliciting an absent EID that we have reason to expect.
const SEEK: Duration = Duration::from_millis(400);
/// The time between broadcasts starts at the first of these and doubles up to the second.
const FIRST_BROADCAST_GAP: Duration = Duration::from_millis(60);
const BROADCAST_GAP: Duration = Duration::from_millis(330);
/// After `LONG_SEARCH`, or if the MAC address is known and may merely have changed, it is this.
const RARE_BROADCAST_GAP: Duration = Duration::from_secs(2);
const LONG_SEARCH: Duration = Duration::from_secs(3);
/// An RSU that keeps a ledger follows its claim with a presence within this time.
const PRESENCE_DELAY: Duration = Duration::from_millis(120);
const MAX_SILENT_CLAIMANTS: usize = 64;
/// The most by which a message's way here makes its times seem more recent than they are.
pub const TRANSIT: Duration = Duration::from_millis(100);

/// What the RSU that has a station said last.
#[derive(Clone, Copy, Debug)]
struct News {
    /// `None` for an RSU whose claim an ITR has relayed.
    from: Option<Peer>,
    heard: Instant,
    is_missing: bool,
    valid_until: Instant,
}

#[derive(Debug, Default)]
pub struct Search {
    pub mac: Option<Mac>,
    pub ignores_tags: bool,
    news: Option<News>,
    /// Until then something points to the station, whatever the news.
    sought_until: Option<Instant>,
    /// Until then packets point to it, unless another RSU hears it.
    wanted_until: Option<Instant>,
    /// The RSU that has claimed it and sent no presence since, and when.
    claimed: Option<(IpAddr, Instant)>,
    /// A MAC address to try besides, until `sought_until`.
    guess: Option<Mac>,
    last_guess: Option<Instant>,
    started: Option<Instant>,
    last_unicast: Option<Instant>,
    last_broadcast: Option<Instant>,
}

impl Search {
    pub fn seek(&mut self, now: Instant) {
        self.sought_until = Some(now + SEEK);
    }

    /// The radio has attached a MAC address that may be the station's.
    pub fn seek_at(&mut self, mac: Mac, now: Instant) {
        self.seek(now);
        (self.guess, self.last_guess) = (Some(mac).filter(|&mac| Some(mac) != self.mac), Some(now));
    }

    pub fn on_packet(&mut self, now: Instant) {
        self.wanted_until = Some(now + SEEK);
    }

    pub fn on_claim(&mut self, from: IpAddr, now: Instant) {
        self.claimed = Some((from, now));
        // Whoever had the station is about to give it up, and to stop saying so.
        if let Some(news) = &mut self.news {
            news.valid_until = news.valid_until.min(now + PRESENCE_DELAY);
        }
    }

    /// The station has been heard here, so what others said of it is out of date.
    pub fn on_found(&mut self, mac: Mac) {
        *self = Self {
            mac: Some(mac),
            ignores_tags: self.ignores_tags,
            ..Self::default()
        };
    }

    /// We have given the station up, to this RSU if we know which. It has yet to announce it.
    pub fn on_yielded(&mut self, to: Option<Peer>, now: Instant) {
        let (heard, valid_until) = (now - TRANSIT, now + PRESENCE_DELAY);
        self.news = Some(News {
            from: to,
            heard,
            is_missing: false,
            valid_until,
        });
        // The claim may have been an old one, and the station still here.
        self.wanted_until = Some(valid_until + SEEK);
    }

    pub fn heard_elsewhere(&self) -> Option<Instant> {
        self.news.map(|news| news.heard)
    }

    /// Whether another RSU says that it hears the station.
    pub fn is_served_elsewhere(&self, now: Instant) -> bool {
        self.news
            .is_some_and(|news| now < news.valid_until && !news.is_missing)
    }

    /// Says whether the presence is news, and not older than that of another RSU.
    pub fn on_presence(
        &mut self,
        from: Peer,
        presence: &Presence,
        hold: Duration,
        now: Instant,
    ) -> bool {
        let heard = now - presence.silence;
        let outdates = |news: News| {
            news.from.is_none_or(|peer| peer.rloc == from.rloc)
                || now >= news.valid_until
                || heard + TRANSIT >= news.heard
        };
        if !self.news.is_none_or(outdates) {
            return false;
        }
        self.news = Some(News {
            from: Some(from),
            heard,
            is_missing: presence.is_missing,
            // If that RSU dies, the search must start while the packets are still held.
            valid_until: now + presence.lifetime.min((hold / 2).max(SEEK)),
        });
        (self.mac, self.ignores_tags, self.claimed) =
            (Some(presence.mac), presence.ignores_tags, None);
        true
    }

    /// The RSU that has the station, as far as is known. It is remembered for `memory`.
    pub fn custodian(&self, now: Instant, memory: Duration) -> Option<Peer> {
        self.news
            .filter(|news| now < news.valid_until + memory)
            .and_then(|news| news.from)
    }

    /// The last time at which anything pointed to the station.
    pub fn last_interest(&self) -> Option<Instant> {
        self.sought_until
            .max(self.wanted_until)
            .max(self.news.map(|news| news.valid_until))
    }

    pub fn is_running(&self) -> bool {
        self.started.is_some()
    }

    /// Solicits the station if that is due. `holding` says that packets are held for it.
    pub fn run(
        &mut self,
        host: Host,
        holding: bool,
        routing: &dyn Routing,
        shared: &mut Shared,
        wake: &mut Wake,
    ) {
        let now = shared.now;
        if let Some((rsu, _)) = self.claimed.filter(|(_, at)| now >= *at + SEEK)
            && shared.silent_claimants.len() < MAX_SILENT_CLAIMANTS
            && shared.is_fellow_rsu(rsu, host, routing)
        {
            shared.silent_claimants.insert(rsu);
        }
        let until = |at: Option<Instant>| at.is_some_and(|at| now < at);
        let news = self.news.filter(|news| now < news.valid_until);
        wake.by(news.map(|news| news.valid_until));
        let is_wanted = news.map_or(holding || until(self.wanted_until), |news| news.is_missing);
        if !is_wanted && !until(self.sought_until) {
            self.started = None;
            return;
        }
        let started = *self.started.get_or_insert(now);
        let interval = shared.search_interval();
        let mut repeat =
            |last: &mut Option<Instant>, gap: Duration, mac: Option<Mac>, shared: &mut Shared| {
                if last.is_none_or(|last| now >= last + gap) {
                    *last = Some(now);
                    shared.solicit_anywhere(host, mac);
                }
                wake.by(last.map(|last| last + gap));
            };
        self.guess = self.guess.filter(|_| until(self.sought_until));
        if self.guess.is_some() {
            repeat(&mut self.last_guess, interval, self.guess, shared);
        }
        if self.mac.is_some() {
            repeat(&mut self.last_unicast, interval, self.mac, shared);
            if holding && now >= started + RARE_BROADCAST_GAP {
                repeat(
                    &mut self.last_broadcast,
                    RARE_BROADCAST_GAP.max(interval),
                    None,
                    shared,
                );
            }
            return;
        }
        // Nobody will tell us the MAC address, or when the station goes missing.
        let is_on_our_own = !shared.config.holds()
            || shared.config.fixed_solicit_interval().is_some()
            || self
                .claimed
                .is_some_and(|(_, at)| now >= at + FIRST_BROADCAST_GAP)
            || !shared.silent_claimants.is_empty();
        let searched = self.last_broadcast.map_or(Duration::ZERO, |last| {
            last.saturating_duration_since(started)
        });
        let gap = match searched {
            _ if is_on_our_own => interval,
            long if long > LONG_SEARCH => RARE_BROADCAST_GAP,
            short => (short + FIRST_BROADCAST_GAP).min(BROADCAST_GAP),
        };
        repeat(&mut self.last_broadcast, gap.max(interval), None, shared);
    }
}
