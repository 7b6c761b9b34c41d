//! Who may register what, with which keys, and who may read their positions.

use std::net::IpAddr;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::{index::Index, key::Key, prefix::Prefix};
use crate::{
    config::map_server::{self as config, Network, Scope},
    wire::auth::{Authentication, Form, Key as Secret},
};

/// The number of a site. It stays with the site's name across reloads.
pub type SiteId = u32;

/// A digest that stands for a secret in tables and in the store, which hold no secrets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    fn of(secret: &Secret) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = secret.mac(b"xtr key fingerprint");
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }
}

/// With which key and algorithm a router signs, and so how to sign for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Signing {
    pub key: Fingerprint,
    pub key_id: u8,
    pub form: Form,
}

impl Signing {
    pub fn authentication(self) -> Authentication {
        Authentication::new(self.key_id, self.form)
    }
}

/// All that it takes to sign a Map-Notify.
pub struct Signer {
    pub auth: Authentication,
    pub secret: Secret,
}

pub struct Site {
    pub settings: config::Site,
    /// The main key first.
    pub keys: Vec<Fingerprint>,
}

/// How much of a position one reader gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disclosure {
    Exact,
    Blurred(u32),
    Hidden,
}

impl Site {
    /// `reader` is where the answer would be sent, which is what a forged request cannot fake.
    pub fn disclosure(&self, reader: IpAddr) -> Disclosure {
        match (
            &self.settings.position_readers,
            self.settings.position_blur_m,
        ) {
            (None, None) => Disclosure::Exact,
            (Some(readers), _) if Network::any_holds(readers, reader) => Disclosure::Exact,
            (_, Some(radius)) => Disclosure::Blurred(radius),
            (_, None) => Disclosure::Hidden,
        }
    }
}

#[derive(Default)]
pub struct Sites {
    ids: HashMap<String, SiteId>,
    sites: HashMap<SiteId, Site>,
    secrets: HashMap<Fingerprint, Secret>,
    /// The LISP-SEC keys of the sites, by the keys with which they register.
    itr_keys: HashMap<Fingerprint, Vec<Secret>>,
    /// The server's own LISP-SEC key, then the sites'.
    pub all_itr_keys: Vec<Secret>,
    by_eid: Index<Vec<SiteId>>,
    /// The scopes that `by_eid` cannot match: whole instances, and circles.
    others: Vec<(Scope, SiteId)>,
    /// The key for subscribers that have no site.
    pub subscriber_key: Option<Fingerprint>,
}

impl Sites {
    pub fn configure(&mut self, settings: &config::MapServer) {
        *self = Self {
            ids: std::mem::take(&mut self.ids),
            ..Self::default()
        };
        self.subscriber_key = settings
            .subscriber_key
            .as_ref()
            .map(|key| self.add_secret(key));
        self.all_itr_keys.extend(settings.lisp_sec_key.clone());
        for site in &settings.sites {
            let next = self.ids.len() as SiteId;
            let id = *self.ids.entry(site.name.clone()).or_insert(next);
            for scope in &site.eids {
                match scope {
                    Scope::Within(eid) if is_indexed(&Key::from(eid)) => {
                        self.by_eid.entry(&eid.into()).1.push(id);
                    }
                    _ => self.others.push((scope.clone(), id)),
                }
            }
            let keys = site.key.iter().chain(&site.other_keys);
            let keys: Vec<_> = keys.map(|key| self.add_secret(key)).collect();
            if let Some(secret) = &site.lisp_sec_key {
                self.all_itr_keys.push(secret.clone());
                for &key in &keys {
                    self.itr_keys.entry(key).or_default().push(secret.clone());
                }
            }
            let settings = site.clone();
            self.sites.insert(id, Site { settings, keys });
        }
    }

    fn add_secret(&mut self, secret: &Secret) -> Fingerprint {
        let fingerprint = Fingerprint::of(secret);
        self.secrets.insert(fingerprint, secret.clone());
        fingerprint
    }

    pub fn get(&self, id: SiteId) -> Option<&Site> {
        self.sites.get(&id)
    }

    pub fn named(&self, name: &str) -> Option<SiteId> {
        self.ids.get(name).copied()
    }

    /// Empty for a site that a reload has removed.
    pub fn name(&self, id: SiteId) -> &str {
        self.get(id).map_or("", |site| &site.settings.name)
    }

    pub fn secret(&self, fingerprint: Fingerprint) -> Option<&Secret> {
        self.secrets.get(&fingerprint)
    }

    /// `None` if a reload has removed the key.
    pub fn signer(&self, signing: Signing) -> Option<Signer> {
        Some(Signer {
            auth: signing.authentication(),
            secret: self.secret(signing.key)?.clone(),
        })
    }

    /// The LISP-SEC keys of the sites that register with `key`.
    pub fn itr_keys(&self, key: Fingerprint) -> &[Secret] {
        self.itr_keys.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The sites that may register `key`, the most specific first.
    pub fn covering(&self, key: &Key) -> SmallVec<[SiteId; 4]> {
        if let Some((first, rest)) = key.members().split_first() {
            let mut sites = self.covering(first);
            for member in rest {
                let also = self.covering(member);
                sites.retain(|site| also.contains(site));
            }
            return sites;
        }
        let mut sites = SmallVec::new();
        // A prefix of groups admits every source of them.
        let group = key.is_multicast().then(|| Key::Prefix(key.anchor()));
        for key in std::iter::once(key).chain(&group) {
            self.by_eid
                .each_covering(key, |_, ids| sites.extend_from_slice(ids));
        }
        let instance = key.anchor().instance;
        let admits = |scope: &Scope| match scope {
            Scope::Everything(id) => *id == instance,
            Scope::Positions(id) => *id == instance && key.location().is_some(),
            Scope::Within(eid) => eid.covers(&key.eid()),
        };
        let others = self.others.iter().filter(|(scope, _)| admits(scope));
        sites.extend(others.map(|(_, id)| *id));
        sites
    }

    /// The main key of the most specific site around `key`.
    pub fn key_for(&self, key: &Key) -> Option<Fingerprint> {
        self.get(*self.covering(key).first()?)?
            .keys
            .first()
            .copied()
    }

    /// The widest prefix around `prefix` that no site's boundary crosses.
    pub fn gap(&self, prefix: Prefix) -> Prefix {
        self.by_eid.gap(prefix)
    }

    /// Whether any site may register `key` or a part of it.
    pub fn overlap(&self, key: &Key) -> bool {
        !self.covering(key).is_empty() || self.by_eid.prefixes_inside(key.anchor()).next().is_some()
    }

    /// Another instance in which a site could register these addresses.
    pub fn other_instance(&self, key: &Key) -> Option<u32> {
        let Key::Prefix(mut prefix) = *key else {
            return None;
        };
        self.by_eid.instances().take(64).find(|&instance| {
            prefix.instance = instance;
            self.by_eid.best(&Key::Prefix(prefix)).is_some()
        })
    }
}

/// Whether `Sites::by_eid` can find this scope from the keys inside it.
fn is_indexed(key: &Key) -> bool {
    !key.is_exact() && key.members().is_empty() || key.is_name()
}
