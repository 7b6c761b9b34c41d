//! A mapping as one reader may see it: its registrations merged, and its positions passed through
//! their sites' policies. Every record that leaves the server is made here.

use std::net::IpAddr;

use super::{
    database::Database,
    key::{Key, holds_position},
    registration::Registration,
    sites::Disclosure,
    table::Mapping,
};
use crate::{
    config::map_server::Network,
    geo,
    wire::{Address, GeoForm, Lcaf, Locator, MAX_COUNT, Record, RleEntry, Ttl, sort_locators},
};

/// Who a record is made for.
#[derive(Clone, Copy)]
pub enum Reader {
    /// A requester or subscriber, known by the address to which the record would be sent.
    At(IpAddr),
    /// The operator at the control socket, who may see everything.
    Operator,
}

/// A registration, and how much of its positions the reader gets.
type Visible<'a> = (&'a Registration, Disclosure);

fn disclose(address: &Address, disclosure: Disclosure) -> Address {
    let mut address = address.clone();
    match disclosure {
        Disclosure::Exact => {}
        Disclosure::Blurred(radius) => {
            address.edit_positions(&mut |at| Some(geo::blur(at, radius)))
        }
        Disclosure::Hidden => address.edit_positions(&mut |_| None),
    }
    address
}

/// The database as one reader sees it.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub database: &'a Database,
    pub reader: Reader,
}

impl<'a> View<'a> {
    /// The record of one mapping; `None` if there is nothing that the reader may see.
    pub fn record(self, key: &Key, mapping: &Mapping) -> Option<Record> {
        let mut record = match (key, &mapping.registrations[..]) {
            (Key::Prefix(_), [only]) if !only.content.holds_position && !only.content.has_rle() => {
                only.content.record(key)
            }
            _ => self.merge(key, &self.visible(key, &self.contributors(key, mapping)))?,
        };
        if self.is_among(&self.database.settings.plain_locators_for) {
            let negative = record.is_negative();
            record.make_plain();
            record.sort_locators();
            record.ttl = Ttl::from_duration(record.ttl.duration());
            return (negative == record.is_negative()).then_some(record);
        }
        Some(record)
    }

    /// The encoding of positions that the reader understands.
    pub fn geo_form(self) -> GeoForm {
        match self.is_among(&self.database.settings.type5_geo_for) {
            true => GeoForm::Type5,
            false => GeoForm::Type17,
        }
    }

    fn is_among(self, networks: &[Network]) -> bool {
        matches!(self.reader, Reader::At(address) if Network::any_holds(networks, address))
    }

    /// The mapping's own registrations, and those that it takes over from the mappings around it.
    fn contributors<'m>(self, key: &Key, mapping: &'m Mapping) -> Vec<&'m Registration>
    where
        'a: 'm,
    {
        let mut all: Vec<_> = mapping.active().collect();
        let around = || {
            let covering = self.database.table.mappings.covering(key).into_iter();
            covering.filter(|(held, _)| *held != key).map(|(_, it)| it)
        };
        if key.is_multicast() {
            // Those who joined for any source want this one too (RFC 8378 §8).
            all.extend(around().flat_map(Mapping::active));
        } else if matches!(key, Key::Prefix(_)) && mapping.is_dependent() {
            let parent = around().find(|mapping| !mapping.is_dependent());
            let routes = parent.into_iter().flat_map(Mapping::active);
            all.extend(routes.filter(|it| !it.content.is_only_position()));
        }
        all
    }

    fn disclosure(self, key: &Key, registration: &Registration) -> Disclosure {
        let Reader::At(address) = self.reader else {
            return Disclosure::Exact;
        };
        let content = &registration.content;
        if !content.holds_position && !key.holds_position() {
            return Disclosure::Exact;
        }
        // An ETR that answers for itself has a policy of its own, which is not known here.
        let own_policy =
            !registration.flags.proxy_reply && !content.is_only_position() && !key.holds_position();
        match self.database.sites.get(registration.site) {
            Some(site) if !own_policy => site.disclosure(address),
            _ => Disclosure::Hidden,
        }
    }

    /// The registrations of which the reader may see anything, with the mere positions last.
    fn visible<'m>(self, key: &Key, all: &[&'m Registration]) -> Vec<Visible<'m>> {
        let mut visible: Vec<_> = (all.iter())
            .map(|&registration| (registration, self.disclosure(key, registration)))
            .filter(|&(registration, disclosure)| match disclosure {
                Disclosure::Exact => true,
                // Blurring would not help a circle that is the key: lookups could trace its rim.
                _ if key.holds_position() => false,
                Disclosure::Blurred(_) => true,
                Disclosure::Hidden => !registration.content.is_only_position(),
            })
            .collect();
        visible.sort_by_key(|(registration, _)| registration.content.is_only_position());
        visible
    }

    fn merge(self, key: &Key, all: &[Visible]) -> Option<Record> {
        let first = &all.first()?.0.content;
        let routing = &all[..all.partition_point(|(it, _)| !it.content.is_only_position())];
        let shows_position = |&(registration, disclosure): &Visible| {
            key.holds_position()
                || registration.content.holds_position && disclosure != Disclosure::Hidden
        };
        let ttls = all.iter().map(|it| self.ttl(it.0, shows_position(it)));
        let ttl = ttls.min_by_key(|ttl| ttl.duration())?;
        let mut record = Record::new(key.eid(), ttl, self.locators(key, all, routing.len() > 1));
        if (routing.iter()).all(|(it, _)| it.content.version == first.version) {
            record.version = first.version;
        }
        if record.is_negative() {
            record.action = first.action;
        }
        match self.geo_form() {
            GeoForm::Type5 => record.fit_type5_requester(),
            form if all.iter().any(shows_position) => record.set_geo_form(form),
            _ => {}
        }
        Some(record)
    }

    /// A site may limit for how long its positions are cached.
    fn ttl(self, registration: &Registration, shows_position: bool) -> Ttl {
        let ttl = registration.content.ttl;
        if shows_position
            && let Some(site) = self.database.sites.get(registration.site)
            && let Some(limit) = site.settings.position_ttl
            && limit < ttl.duration()
        {
            return Ttl::exact(limit);
        }
        ttl
    }

    /// One RLE with the entries of all who merge, and then every other locator.
    fn locators(self, key: &Key, all: &[Visible], from_several_routers: bool) -> Vec<Locator> {
        let (mut lists, mut entries, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for (index, &(registration, disclosure)) in all.iter().enumerate() {
            // Only the first RLE of a registration is merged.
            let mut merging = registration.flags.merge;
            for locator in &registration.content.locators {
                if merging && let Some(own) = locator.address.rle() {
                    merging = false;
                    entries.extend(own.iter().map(|entry| (entry, index)));
                    lists.push(locator);
                    continue;
                }
                let address = disclose(&locator.address, disclosure);
                if address != Address::None || !holds_position(&locator.address) {
                    others.push(Locator {
                        address,
                        ..*locator
                    });
                }
            }
        }
        if from_several_routers {
            others.sort_by(|a, b| (&a.address, a.priority).cmp(&(&b.address, b.priority)));
            others.dedup_by(|a, b| a.address == b.address);
            sort_locators(&mut others);
        }
        let best = (lists.into_iter()).min_by_key(|it| (!it.reachable, it.priority, it.weight));
        if let Some(best) = best {
            self.database.order.sort(&mut entries, !key.is_multicast());
            let entries = entries.into_iter().map(|(entry, index)| RleEntry {
                level: entry.level,
                address: disclose(&entry.address, all[index].1),
            });
            let address = Lcaf::Rle(entries.collect()).into();
            others.insert(0, Locator { address, ..*best });
        }
        others.truncate(MAX_COUNT);
        others
    }
}
