//! Which records answer a question (RFC 9301 §5.5, §8.3, §8.4; RFC 10040 §5).

use super::{
    database::Database,
    index::MAX_COMPARED,
    key::Key,
    prefix::{Family, Prefix},
    registration::Registration,
    shards::Slot,
    table::{Mapping, Table},
    view::{Reader, View},
};
use crate::{
    config::map_server::GeoOrder,
    wire::{MAX_COUNT, NegativeAction, Record, Ttl},
};

/// The bytes in the header of a Map-Notify with the longest MAC.
const HEADER: usize = 48;

/// A mapping that was found, and its record as the reader sees it.
pub struct Match<'a> {
    pub key: &'a Key,
    pub mapping: &'a Mapping,
    pub record: Record,
}

pub struct Answer<'a> {
    /// Never empty. The first covers what was asked.
    pub records: Vec<Record>,
    /// The mapping, if its ETRs answer for themselves.
    pub forward_to: Option<(&'a Key, &'a Mapping)>,
}

/// Whether the server answers for this registration, and not an ETR. Whatever the P bit says, no
/// ETR knows the whole of a merged list (RFC 8378 §5.1.2), and a position has no ETR.
fn is_proxied(key: &Key, registration: &Registration) -> bool {
    let Registration { flags, content, .. } = registration;
    flags.proxy_reply
        || content.is_only_position()
        || flags.merge && (content.has_rle() || key.is_multicast())
}

/// Searches the database on behalf of one reader.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub view: View<'a>,
    database: &'a Database,
    table: &'a Table,
}

impl<'a> Lookup<'a> {
    pub fn new(database: &'a Database, reader: Reader) -> Self {
        Self {
            view: View { database, reader },
            database,
            table: &database.table,
        }
    }

    fn visible(self, (key, mapping): (&'a Key, &'a Mapping)) -> Option<Match<'a>> {
        Some(Match {
            key,
            mapping,
            record: self.view.record(key, mapping)?,
        })
    }

    /// The record of exactly this key.
    pub fn exact(self, key: &Key) -> Option<Record> {
        Some(self.visible(self.table.mappings.get(key)?)?.record)
    }

    /// The most specific mapping around `asked` of which the reader may see anything.
    pub fn best(self, asked: &Key) -> Option<Match<'a>> {
        let mappings = &self.table.mappings;
        let found = mappings.best(asked).and_then(|best| {
            self.visible(best).or_else(|| {
                let mut around = mappings.covering(asked).into_iter();
                around.find_map(|held| self.visible(held))
            })
        });
        if found.as_ref().is_some_and(|found| found.key == asked) {
            return found;
        }
        // Any address of an AFI list finds the EID, whichever side has the list (RFC 8060 §4.10.1).
        (self.list_with(asked).or(found))
            .or_else(|| (asked.members().iter()).find_map(|member| self.best(member)))
            .or_else(|| self.range_around(asked))
    }

    /// A mapping whose EID is an AFI list with this item.
    fn list_with(self, item: &Key) -> Option<Match<'a>> {
        let lists = (self.table.by_list_item).range((item.clone(), 0)..=(item.clone(), Slot::MAX));
        (lists.take(MAX_COMPARED))
            .find_map(|&(_, slot)| self.visible(self.table.mappings.at(slot)?))
    }

    /// The narrowest range of instances that holds `asked`.
    fn range_around(self, asked: &Key) -> Option<Match<'a>> {
        let ranges = self.table.instance_ranges.iter().take(MAX_COMPARED);
        (ranges.filter_map(|&slot| self.table.mappings.at(slot)))
            .filter(|(range, _)| range.covers(asked))
            .filter_map(|held| self.visible(held))
            .reduce(|best, next| {
                if best.key.covers(next.key) {
                    next
                } else {
                    best
                }
            })
    }

    /// The records of the Map-Reply to a request for `asked`.
    pub fn answer(self, asked: &Key) -> Answer<'a> {
        let mut answer = Answer {
            records: Vec::with_capacity(1),
            forward_to: None,
        };
        if asked.location().is_some() {
            self.add_circles(asked, &mut answer.records);
        } else if let Some(best) = self.best(asked) {
            if !best.mapping.active().any(|it| is_proxied(best.key, it)) {
                answer.forward_to = Some((best.key, best.mapping));
            }
            self.add_with_specifics(asked, best, &mut answer.records);
        } else if asked.has_wildcards() {
            let matches = self.table.mappings.inside(asked, MAX_COMPARED);
            self.fill(&mut answer.records, matches);
        }
        if answer.records.is_empty() {
            self.add_negative(asked, &mut answer.records);
        }
        answer
    }

    /// Adds records while they fit in a reply, and says whether all did. The first always does.
    fn fill<'m>(
        self,
        records: &mut Vec<Record>,
        more: impl Iterator<Item = (&'m Key, &'m Mapping)>,
    ) -> bool {
        let size = |record: &Record| record.encode().map_or(1 << 16, |bytes| bytes.len());
        let room = usize::from(self.database.settings.max_reply_bytes);
        let mut used = None;
        for (compared, (key, mapping)) in more.enumerate() {
            if compared == MAX_COMPARED {
                return false;
            }
            let Some(record) = self.view.record(key, mapping) else {
                continue;
            };
            let used = used.get_or_insert_with(|| HEADER + records.iter().map(size).sum::<usize>());
            *used += size(&record);
            if (*used > room || records.len() == MAX_COUNT) && !records.is_empty() {
                return false;
            }
            records.push(record);
        }
        true
    }

    /// Adds every circle that holds the position which was asked for.
    fn add_circles(self, asked: &Key, records: &mut Vec<Record>) {
        let circles = self.table.circles.get(&asked.anchor().instance);
        let Some((circles, location)) = circles.zip(asked.location()) else {
            return;
        };
        let found = circles.containing(&location).into_iter();
        let found = found.filter_map(|(_, &slot)| self.table.mappings.at(slot));
        self.fill(records, found);
        if self.database.settings.geo_order == GeoOrder::LargestFirst {
            records.reverse();
        }
    }

    /// Adds the best match. In a map-cache it would hide the more specific mappings, so they go with
    /// it. If they do not fit, its EID is narrowed until it hides none.
    fn add_with_specifics(self, asked: &Key, best: Match, records: &mut Vec<Record>) {
        let mappings = &self.table.mappings;
        records.push(best.record);
        let complete = match best.key {
            Key::Prefix(prefix) if prefix.is_host() => true,
            Key::Prefix(prefix) => self.fill(records, mappings.prefixes_inside(*prefix)),
            key if key.is_instance_range() => false,
            key if key.is_exact() => true,
            key => self.fill(records, mappings.inside(key, MAX_COMPARED)),
        };
        if complete {
            return;
        }
        records.truncate(1);
        let Key::Prefix(prefix) = *asked else {
            records[0].eid = asked.eid();
            return;
        };
        records[0].eid = Key::Prefix(mappings.gap(prefix)).eid();
        if !self.fill(records, mappings.prefixes_inside(prefix)) {
            // The question itself spans too much: the answer may be read, but not kept.
            records.truncate(1);
            records[0].ttl = Ttl::WITHDRAWN;
        }
    }

    /// Adds a negative record for the widest prefix around `asked` in which nothing is registered.
    fn add_negative(self, asked: &Key, records: &mut Vec<Record>) {
        let Database {
            settings, sites, ..
        } = self.database;
        let ttl = Ttl::from_duration(match sites.overlap(asked) {
            true => settings.unregistered_ttl,
            false => settings.negative_ttl,
        });
        // Only an IP packet can be forwarded natively.
        let action = match asked.anchor().family {
            Family::V4 | Family::V6 => NegativeAction::NativelyForward,
            _ => NegativeAction::Drop,
        };
        let Key::Prefix(prefix) = *asked else {
            let mut record = Record::negative(asked.eid(), ttl, action);
            record.set_geo_form(self.view.geo_form());
            return records.push(record);
        };
        let mappings = &self.table.mappings;
        let length = |gap: &Prefix| gap.mask_len();
        let gap = std::cmp::max_by_key(sites.gap(prefix), mappings.gap(prefix), length);
        records.push(Record::negative(Key::Prefix(gap).eid(), ttl, action));
        if !self.fill(records, mappings.prefixes_inside(prefix)) {
            records.truncate(1);
            records[0].action = NegativeAction::SendMapRequest;
        }
    }
}
