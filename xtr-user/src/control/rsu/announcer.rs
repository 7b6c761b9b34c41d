//! Telling the other RSUs that we have a station. That gives them its MAC address, lets them drop
//! the copies that it has, and has them look for it when it goes missing.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use super::{
    boundary::Routing,
    shared::{Shared, Wake},
};
use crate::{
    control::plane::Host,
    wire::handover::{Body, NEAR_HOPS, Presence, Reach},
};

const INTERVAL: Duration = Duration::from_millis(200);
/// After a change the interval starts at this and doubles, so that a lost message costs little.
const FIRST_INTERVAL: Duration = Duration::from_millis(25);
/// The RSUs of a widened window, which has up to 16, are told too, but less often.
const FAR_HOPS: u8 = 16;
const FAR_INTERVAL: Duration = Duration::from_secs(1);
/// A presence is valid until two more have been missed.
const LIFETIME_FACTOR: u32 = 3;

#[derive(Debug, Default)]
pub struct Announcer {
    /// When the near RSUs are told next, and the interval that follows.
    near: Option<(Instant, Duration)>,
    far: Option<Instant>,
    was_missing: bool,
}

impl Announcer {
    /// Sends the presence if that is due, and says whether it was. `relay` is an ITR that can reach the RSUs that we cannot.
    pub fn run(
        &mut self,
        subject: Host,
        presence: Presence,
        relay: Option<IpAddr>,
        routing: &dyn Routing,
        shared: &mut Shared,
        wake: &mut Wake,
    ) -> bool {
        let now = shared.now;
        if std::mem::replace(&mut self.was_missing, presence.is_missing) != presence.is_missing {
            self.near = None;
        }
        let (due, interval) = self.near.unwrap_or((now, FIRST_INTERVAL));
        if now < due {
            wake.by(due);
            return false;
        }
        let next = now + shared.stretched(interval);
        self.near = Some((next, (interval * 2).min(INTERVAL)));
        wake.by(next);

        // A station that is missing may be on its way to the far ones.
        let far_interval = shared.stretched(if presence.is_missing {
            INTERVAL
        } else {
            FAR_INTERVAL
        });
        let is_far = self.far.is_none_or(|last| now >= last + far_interval);
        let near = shared.neighbours(subject, NEAR_HOPS, routing);
        let all = if is_far {
            shared.neighbours(subject, FAR_HOPS, routing)
        } else {
            near.clone()
        };
        let is_covered = !all.is_empty() && all.iter().all(|&rsu| shared.links.can_send_to(rsu));
        if is_far && (!all.is_empty() || relay.is_some()) {
            self.far = Some(now);
        }
        let with_lifetime = |is_near: bool, shared: &Shared| {
            let interval = if is_near { INTERVAL } else { FAR_INTERVAL };
            Body::Presence(Presence {
                lifetime: shared.stretched(interval) * LIFETIME_FACTOR,
                ..presence
            })
        };
        match relay.filter(|_| !is_covered) {
            Some(itr) => {
                let to = Reach::Within(if is_far { FAR_HOPS } else { NEAR_HOPS });
                let body = with_lifetime(!is_far, shared).into();
                shared.tell(itr, subject, 0, Body::Forward { to, body });
            }
            None if all.is_empty() && is_far => {
                self.far = Some(now);
                shared.prefetch(subject, subject.address);
            }
            None => {}
        }
        for rsu in all {
            if shared.links.can_send_to(rsu) {
                let body = with_lifetime(near.contains(&rsu), shared);
                shared.tell(rsu, subject, 0, body);
            }
        }
        true
    }
}
