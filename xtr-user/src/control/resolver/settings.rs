//! The resolver's settings, and the Map-Requests that follow from them.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use crate::{
    config::peer::MapServer,
    wire::{CONTROL_PORT, Eid, GeoForm, Ids, MapRequest, auth::Key},
};

/// The least time between two requests for one EID (RFC 9301 §5.3).
pub(super) const SPACING: Duration = Duration::from_secs(1);

/// Whom to ask, as whom, and how.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The Map-Resolvers, in order of preference.
    pub resolvers: Vec<SocketAddr>,
    pub itr_rlocs: Vec<IpAddr>,
    /// The port on which the caller receives.
    pub reply_port: u16,
    pub ids: Ids,
    /// Whether to subscribe. It takes effect only with `subscription_key` or `lisp_sec`.
    pub subscribe: bool,
    /// The key with which the server signs publications.
    pub subscription_key: Option<Key>,
    /// How often a subscription is made again, in case the server has lost it.
    pub resubscribe: Duration,
    /// The key ID and the secret shared with the resolvers. With them, only protected answers count.
    pub lisp_sec: Option<(u8, Key)>,
    /// How many requests are sent before a lookup fails.
    pub attempts: usize,
    /// Whether this node is a proxy ITR.
    pub pitr: bool,
    /// How the resolvers want EIDs spelt.
    pub geo_form: GeoForm,
}

impl Settings {
    /// The defaults. Keys come from the first of the node's Map-Servers.
    pub fn new(
        resolvers: Vec<SocketAddr>,
        itr_rlocs: Vec<IpAddr>,
        ids: Ids,
        map_servers: &[MapServer],
    ) -> Self {
        let first = map_servers.first();
        Self {
            resolvers,
            itr_rlocs,
            reply_port: CONTROL_PORT,
            ids,
            subscribe: true,
            subscription_key: first.and_then(|server| server.key.clone()),
            resubscribe: Duration::from_mins(1),
            lisp_sec: first
                .and_then(|server| Some((server.lisp_sec_key_id, server.lisp_sec_key.clone()?))),
            attempts: 11,
            pitr: false,
            geo_form: first.map(|server| server.geo_form).unwrap_or_default(),
        }
    }

    /// Whether subscriptions are wanted, and there is a key to verify them with.
    pub(super) fn subscribes(&self) -> bool {
        self.subscribe && (self.subscription_key.is_some() || self.lisp_sec.is_some())
    }

    pub(super) fn renewal_interval(&self) -> Duration {
        self.resubscribe.max(SPACING)
    }

    pub(super) fn request(&self, nonce: u64, eid: &Eid, subscribe: bool) -> MapRequest {
        let mut request = MapRequest::new(nonce, eid.clone(), &self.itr_rlocs);
        request.pitr = self.pitr;
        let query = &mut request.queries[0];
        query.eid.address.set_geo_form(self.geo_form);
        query.subscribe = subscribe;
        request.ids = subscribe.then_some(self.ids);
        request
    }
}
