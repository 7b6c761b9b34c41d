//! What the parts that answer requests and publish changes may read, but not change.

use super::{
    clock::Clock,
    database::Database,
    ids::XtrId,
    key::Key,
    replay::Nonces,
    sites::{Signer, Signing},
    subscription::Subscription,
};
use crate::wire::{Address, Eid, MapRequest};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub database: &'a Database,
    /// They tell which key each router registers with.
    pub nonces: &'a Nonces,
    pub clock: &'a Clock,
}

impl<'a> Context<'a> {
    /// The keys that a requester may hold, the likeliest first. A Map-Request does not name one.
    pub fn likely_keys(self, request: &MapRequest) -> impl Iterator<Item = Signing> + use<'a> {
        let sites = &self.database.sites;
        let own = (request.ids).and_then(|ids| self.nonces.signing(ids.xtr_id.to_be_bytes()));
        let source = Some(&request.source_eid).filter(|source| **source != Address::None);
        let source =
            source.and_then(|source| sites.key_for(&Key::from(&Eid::from(source.clone()))));
        let asked = request.queries.first();
        let asked = asked.and_then(|query| sites.key_for(&(&query.eid).into()));
        let guesses = [source, sites.subscriber_key, asked].into_iter().flatten();
        let guesses = guesses.map(|key| Signing {
            key,
            ..Signing::default()
        });
        (own.into_iter().chain(guesses)).filter(move |it| sites.secret(it.key).is_some())
    }

    /// What signs for a subscriber. One that also registers is followed through a change of key.
    pub fn subscriber_signer(self, xtr_id: XtrId, subscription: &Subscription) -> Option<Signer> {
        if let Some(otk) = subscription.otk {
            return Some(Signer {
                auth: subscription.signing.authentication(),
                secret: otk.pubsub_key(subscription.request_nonce),
            });
        }
        let registered = self.nonces.signing(xtr_id).into_iter();
        (registered.chain([subscription.signing])).find_map(|it| self.database.sites.signer(it))
    }
}
