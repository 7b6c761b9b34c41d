//! A mapping as one reader may see it: its parts merged, and its positions passed through their
//! sites' policies. Every record that leaves the server is made here.

use std::{cell::RefCell, net::IpAddr};

use hashbrown::HashMap;

use super::{
    MapServer,
    key::{Key, holds_position},
    mapping::{Mapping, Part},
    sites::Disclosure,
};
use crate::{
    config::map_server::Network,
    geo::{self, Point},
    wire::{Address, GeoForm, Lcaf, Locator, MAX_COUNT, Record, RleEntry, Ttl},
};

/// Orders of points that are remembered; finding one takes quadratic time.
const MAX_ORDERS: usize = 256;

#[derive(Default)]
pub struct Orders(RefCell<HashMap<Vec<Point>, Vec<usize>>>);

impl Orders {
    fn along_line(&self, points: Vec<Point>) -> Vec<usize> {
        let mut known = self.0.borrow_mut();
        if known.len() >= MAX_ORDERS && !known.contains_key(&points) {
            known.clear();
        }
        let order = known.entry(points);
        order
            .or_insert_with_key(|p| geo::order_along_line(p))
            .clone()
    }
}

#[derive(Clone, Copy)]
pub enum Reader {
    /// The address to which the record would be sent.
    At(IpAddr),
    /// At the control socket.
    Operator,
}

/// An entry of a merged list, and the part that it came from.
type Entry<'a> = (&'a RleEntry, usize);

impl Disclosure {
    fn apply(self, address: &Address) -> Address {
        let mut address = address.clone();
        match self {
            Self::Exact => {}
            Self::Blurred(radius) => address.edit_positions(&mut |at| Some(geo::blur(at, radius))),
            Self::Hidden => address.edit_positions(&mut |_| None),
        }
        address
    }
}

impl MapServer {
    /// `None` if there is nothing that this reader may see.
    pub(super) fn view(&self, key: &Key, mapping: &Mapping, reader: Reader) -> Option<Record> {
        let mut record = match (key, &mapping.parts[..]) {
            (Key::Prefix(_), [part]) if !part.content.holds_position && !part.content.has_rle() => {
                part.content.record(key)
            }
            _ => self.merge(key, &self.contributors(key, mapping), reader)?,
        };
        if let Reader::At(address) = reader
            && Network::any_holds(&self.settings.plain_locators_for, address)
        {
            let negative = record.is_negative();
            record.make_plain();
            record.ttl = Ttl::from_duration(record.ttl.duration());
            return (negative == record.is_negative()).then_some(record);
        }
        Some(record)
    }

    fn contributors<'a>(&'a self, key: &Key, mapping: &'a Mapping) -> Vec<&'a Part> {
        let mut parts: Vec<_> = mapping.active().collect();
        let around = || {
            let covering = self.table.mappings.covering(key).into_iter();
            covering.filter(|(held, _)| *held != key).map(|(_, it)| it)
        };
        if key.is_multicast() {
            // Those who joined for any source want this one too (RFC 8378 §8).
            parts.extend(around().flat_map(Mapping::active));
        } else if matches!(key, Key::Prefix(_)) && mapping.is_rider() {
            let carrier = around().find(|mapping| !mapping.is_rider());
            let routes = carrier.into_iter().flat_map(Mapping::active);
            parts.extend(routes.filter(|part| !part.content.is_only_position()));
        }
        parts
    }

    fn disclosure(&self, key: &Key, part: &Part, reader: Reader) -> Disclosure {
        let Reader::At(address) = reader else {
            return Disclosure::Exact;
        };
        if !part.content.holds_position && !key.holds_position() {
            return Disclosure::Exact;
        }
        // An ETR that answers for itself has a policy of its own, which is not known here.
        let own_policy =
            !part.flags.proxy_reply && !part.content.is_only_position() && !key.holds_position();
        match self.sites.get(part.site) {
            Some(site) if !own_policy => site.disclosure(address),
            _ => Disclosure::Hidden,
        }
    }

    fn merge(&self, key: &Key, parts: &[&Part], reader: Reader) -> Option<Record> {
        let mut parts: Vec<_> = (parts.iter())
            .map(|&part| (part, self.disclosure(key, part, reader)))
            .filter(|&(part, disclosure)| match disclosure {
                Disclosure::Exact => true,
                // Blurring would not help a circle that is the key: lookups could trace its rim.
                _ if key.holds_position() => false,
                Disclosure::Blurred(_) => true,
                Disclosure::Hidden => !part.content.is_only_position(),
            })
            .collect();
        parts.sort_by_key(|(part, _)| part.content.is_only_position());
        let routing = parts.partition_point(|(part, _)| !part.content.is_only_position());
        let first = &parts.first()?.0.content;
        let mut record = Record::new(key.eid(), first.ttl, Vec::new());
        let (mut list, mut entries) = (None::<&Locator>, Vec::new());
        let mut positions = key.holds_position();
        for (index, &(part, disclosure)) in parts.iter().enumerate() {
            let mut ttl = part.content.ttl;
            if key.holds_position()
                || part.content.holds_position && disclosure != Disclosure::Hidden
            {
                positions = true;
                let limit = (self.sites.get(part.site)).and_then(|it| it.settings.position_ttl);
                ttl = (limit.filter(|&limit| limit < ttl.duration())).map_or(ttl, Ttl::exact);
            }
            record.ttl = std::cmp::min_by_key(record.ttl, ttl, |ttl| ttl.duration());
            let mut merging = part.flags.merge;
            for locator in &part.content.locators {
                if merging && let Some(own) = locator.address.rle() {
                    merging = false;
                    entries.extend(own.iter().map(|entry| (entry, index)));
                    list = (list.into_iter().chain([locator])).min_by_key(|locator| {
                        (!locator.reachable, locator.priority, locator.weight)
                    });
                    continue;
                }
                let address = disclosure.apply(&locator.address);
                if address != Address::None || !holds_position(&locator.address) {
                    record.locators.push(Locator {
                        address,
                        ..*locator
                    });
                }
            }
        }
        if let Some(locator) = list {
            self.order(&mut entries, !key.is_multicast());
            let entries = entries.into_iter().map(|(entry, part)| RleEntry {
                level: entry.level,
                address: parts[part].1.apply(&entry.address),
            });
            let address = Lcaf::Rle(entries.collect()).into();
            record.locators.insert(
                0,
                Locator {
                    address,
                    ..*locator
                },
            );
        }
        if routing > 1 {
            // RFC 9301 §5.5. One registrant's locators stay in its order.
            let others = &mut record.locators[usize::from(list.is_some())..];
            others.sort_by(|a, b| (&a.address, a.priority).cmp(&(&b.address, b.priority)));
            record.locators.dedup_by(|a, b| a.address == b.address);
        }
        let mut versions = parts[..routing]
            .iter()
            .map(|(part, _)| part.content.version);
        if versions.all(|version| version == first.version) {
            record.version = first.version;
        }
        record.locators.truncate(MAX_COUNT);
        if record.is_negative() {
            record.action = first.action;
        }
        match self.geo_form(reader) {
            GeoForm::Type5 => record.fit_type5_requester(),
            form if positions => record.set_geo_form(form),
            _ => {}
        }
        Some(record)
    }

    pub(super) fn geo_form(&self, reader: Reader) -> GeoForm {
        let old = &self.settings.type5_geo_for;
        match reader {
            Reader::At(address) if Network::any_holds(old, address) => GeoForm::Type5,
            _ => GeoForm::Type17,
        }
    }

    /// By level (draft-ietf-lisp-predictive-rlocs §4.1), then along the line, or else by address.
    fn order(&self, entries: &mut Vec<Entry>, by_position: bool) {
        // A router that comes back under a new xTR-ID is listed once, as it registered last.
        let owners: HashMap<_, _> = (entries.iter())
            .filter_map(|(entry, part)| Some((entry.address.ip()?, *part)))
            .collect();
        entries.retain(|(entry, part)| entry.address.ip().is_none_or(|ip| owners[&ip] == *part));
        entries.sort_by_key(|(entry, _)| entry.level);
        for tied in entries.chunk_by_mut(|a, b| a.0.level == b.0.level) {
            if tied.iter().all(|(_, part)| *part == tied[0].1) {
                continue;
            }
            tied.sort_by_cached_key(|(entry, _)| (entry.address.ip(), &entry.address));
            let points = tied.iter().map(|(entry, _)| {
                let learnt = || self.learnt.get(&entry.address.ip()?).copied();
                Some(entry.address.position().or_else(learnt)?.point)
            });
            if by_position && let Some(points) = points.collect() {
                let order = self.orders.along_line(points);
                let ordered: Vec<_> = order.into_iter().map(|index| tied[index]).collect();
                tied.copy_from_slice(&ordered);
            }
        }
    }
}
