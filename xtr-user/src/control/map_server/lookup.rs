//! Which records answer a question (RFC 9301 §5.5, §8.3, §8.4; RFC 10040 §5).

use super::{
    MapServer,
    index::MAX_COMPARED,
    key::Key,
    mapping::Mapping,
    merge::Reader,
    prefix::{Family, Prefix},
    shards::Slot,
};
use crate::{
    config::map_server::GeoOrder,
    wire::{MAX_COUNT, NegativeAction, Record, Ttl},
};

/// The header of a Map-Notify with the longest MAC.
const HEADER: usize = 48;

pub struct Match<'a> {
    pub key: &'a Key,
    pub mapping: &'a Mapping,
    pub record: Record,
}

pub struct Answer<'a> {
    /// Never empty. The first covers what was asked.
    pub records: Vec<Record>,
    /// The mapping, if its ETRs answer for themselves.
    pub forward_to: Option<&'a Mapping>,
}

impl MapServer {
    fn visible<'a>(&self, held: (&'a Key, &'a Mapping), reader: Reader) -> Option<Match<'a>> {
        let (key, mapping) = held;
        let record = self.view(key, mapping, reader)?;
        Some(Match {
            key,
            mapping,
            record,
        })
    }

    /// The record of exactly this key.
    pub(super) fn exact(&self, key: &Key, reader: Reader) -> Option<Record> {
        Some(self.visible(self.table.mappings.get(key)?, reader)?.record)
    }

    /// The most specific mapping around `asked` of which `reader` may see anything.
    pub(super) fn best(&self, asked: &Key, reader: Reader) -> Option<Match<'_>> {
        let mappings = &self.table.mappings;
        let found = mappings.best(asked).and_then(|best| {
            self.visible(best, reader).or_else(|| {
                let mut around = mappings.covering(asked).into_iter();
                around.find_map(|held| self.visible(held, reader))
            })
        });
        if found.as_ref().is_some_and(|found| found.key == asked) {
            return found;
        }
        // Any address of an AFI list finds the EID, whichever side has the list (RFC 8060 §4.10.1).
        (self.list_with(asked, reader).or(found))
            .or_else(|| (asked.members().iter()).find_map(|member| self.best(member, reader)))
            .or_else(|| self.range_around(asked, reader))
    }

    fn list_with(&self, item: &Key, reader: Reader) -> Option<Match<'_>> {
        let lists = (self.table.listed).range((item.clone(), 0)..=(item.clone(), Slot::MAX));
        (lists.take(MAX_COMPARED))
            .find_map(|&(_, slot)| self.visible(self.table.mappings.at(slot)?, reader))
    }

    /// The narrowest range of instances that holds `asked`.
    fn range_around(&self, asked: &Key, reader: Reader) -> Option<Match<'_>> {
        let ranges = self.table.instance_ranges.iter().take(MAX_COMPARED);
        (ranges.filter_map(|&slot| self.table.mappings.at(slot)))
            .filter(|(range, _)| range.covers(asked))
            .filter_map(|held| self.visible(held, reader))
            .reduce(|best, next| {
                if best.key.covers(next.key) {
                    next
                } else {
                    best
                }
            })
    }

    pub(super) fn answer(&self, asked: &Key, reader: Reader) -> Answer<'_> {
        let mut answer = Answer {
            records: Vec::with_capacity(1),
            forward_to: None,
        };
        if asked.location().is_some() {
            self.circles(asked, reader, &mut answer.records);
        } else if let Some(best) = self.best(asked, reader) {
            let mut parts = best.mapping.active();
            if !parts.any(|part| part.flags.proxy_reply || part.content.is_only_position()) {
                answer.forward_to = Some(best.mapping);
            }
            self.with_specifics(asked, best, reader, &mut answer.records);
        } else if asked.has_wildcards() {
            let matches = self.table.mappings.inside(asked, MAX_COMPARED);
            self.fill(&mut answer.records, matches, reader);
        }
        if answer.records.is_empty() {
            self.negative(asked, reader, &mut answer.records);
        }
        answer
    }

    /// Adds records while they fit in a reply, and says whether all did. The first always does.
    fn fill<'a>(
        &self,
        records: &mut Vec<Record>,
        more: impl Iterator<Item = (&'a Key, &'a Mapping)>,
        reader: Reader,
    ) -> bool {
        let size = |record: &Record| record.encode().map_or(1 << 16, |bytes| bytes.len());
        let mut used = None;
        for (compared, (key, mapping)) in more.enumerate() {
            if compared == MAX_COMPARED {
                return false;
            }
            let Some(record) = self.view(key, mapping, reader) else {
                continue;
            };
            let used = used.get_or_insert_with(|| HEADER + records.iter().map(size).sum::<usize>());
            *used += size(&record);
            let full = *used > self.settings.max_reply_bytes.into() || records.len() == MAX_COUNT;
            if full && !records.is_empty() {
                return false;
            }
            records.push(record);
        }
        true
    }

    fn circles(&self, asked: &Key, reader: Reader, records: &mut Vec<Record>) {
        let circles = self.table.circles.get(&asked.anchor().instance);
        let Some((circles, location)) = circles.zip(asked.location()) else {
            return;
        };
        let found = circles.containing(&location).into_iter();
        let found = found.filter_map(|(_, &slot)| self.table.mappings.at(slot));
        self.fill(records, found, reader);
        if self.settings.geo_order == GeoOrder::LargestFirst {
            records.reverse();
        }
    }

    /// A cached record hides what is more specific, so that goes with it. If it does not fit, the
    /// record shrinks until it hides nothing.
    fn with_specifics(&self, asked: &Key, best: Match, reader: Reader, records: &mut Vec<Record>) {
        let mappings = &self.table.mappings;
        records.push(best.record);
        let whole = match best.key {
            Key::Prefix(prefix) if prefix.is_host() => true,
            Key::Prefix(prefix) => self.fill(records, mappings.prefixes_inside(*prefix), reader),
            key if key.is_instance_range() => false,
            key if key.is_narrow() => true,
            key => self.fill(records, mappings.inside(key, MAX_COMPARED), reader),
        };
        if whole {
            return;
        }
        records.truncate(1);
        let Key::Prefix(prefix) = *asked else {
            return records[0].eid = asked.eid();
        };
        records[0].eid = Key::Prefix(mappings.gap(prefix)).eid();
        if !self.fill(records, mappings.prefixes_inside(prefix), reader) {
            // The question itself spans too much: the answer may be read, but not kept.
            records.truncate(1);
            records[0].ttl = Ttl::WITHDRAWN;
        }
    }

    fn negative(&self, asked: &Key, reader: Reader, records: &mut Vec<Record>) {
        let ttl = Ttl::from_duration(match self.sites.overlap(asked) {
            true => self.settings.unregistered_ttl,
            false => self.settings.negative_ttl,
        });
        // Only an IP packet has a native way to go.
        let action = match asked.anchor().family {
            Family::V4 | Family::V6 => NegativeAction::NativelyForward,
            _ => NegativeAction::Drop,
        };
        let Key::Prefix(prefix) = *asked else {
            let mut record = Record::negative(asked.eid(), ttl, action);
            record.set_geo_form(self.geo_form(reader));
            return records.push(record);
        };
        let mappings = &self.table.mappings;
        let gaps = [self.sites.gap(prefix), mappings.gap(prefix)];
        let gap = std::cmp::max_by_key(gaps[0], gaps[1], |gap: &Prefix| gap.mask_len());
        records.push(Record::negative(Key::Prefix(gap).eid(), ttl, action));
        if !self.fill(records, mappings.prefixes_inside(prefix), reader) {
            records.truncate(1);
            records[0].action = NegativeAction::SendMapRequest;
        }
    }
}
