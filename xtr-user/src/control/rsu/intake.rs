//! Putting a station's packets in order after a hand-over.
//!
//! The previous RSU's ledger says which packets are owed, and in which order. For a while an ITR
//! may still send there and not here, so we read on in that ledger. A copy of our own *waits* until
//! it is known that nothing from its ITR has to go before it.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    time::{Duration, Instant},
};

use super::{
    ledger::{Entry, Fate, Ledger, SKEW},
    reader::Reader,
    shared::{Shared, Wake},
};
use crate::{
    control::plane::{Arrival, Host},
    wire::handover::{PacketId, Page},
};

/// The most by which a packet may reach one RSU later than the next packet reaches another, for
/// the two to stay in order.
const ORDER_SKEW: Duration = Duration::from_millis(70);
/// How long a ledger is read after it last had a packet that we did not. By then an ITR that was
/// never told of the move has found its evidence stale, and asks.
const READ_ON: Duration = Duration::from_millis(1200);
const LONGEST_READING: Duration = Duration::from_secs(30);
const MAX_READINGS: usize = 4;
/// After a packet that its ITR did not send here, the next is expected for this long.
const STRAGGLERS: Duration = Duration::from_millis(250);

/// Another RSU's ledger that is being read after a hand-over.
#[derive(Debug)]
struct Reading {
    reader: Reader,
    /// When it last had a packet that we did not.
    needed: Instant,
    /// Our own copies wait until it has been read this far.
    order_until: Option<Instant>,
    is_over: bool,
}

#[derive(Debug, Default)]
pub struct Intake {
    readings: Vec<Reading>,
    waiting: VecDeque<Entry>,
    waiting_bytes: usize,
    /// Packets to fetch whose own reading has ended. The newest reading is tried for them.
    orphans: Vec<PacketId>,
    /// Some reading may still bring a packet that has to go before our own copies.
    is_ordering: bool,
}

impl Intake {
    pub fn is_ordering(&self) -> bool {
        self.is_ordering
    }

    pub fn is_idle(&self) -> bool {
        self.readings.is_empty()
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// The time from which on the ledger may still lack packets.
    pub fn incomplete_from(&self) -> Option<Instant> {
        let open = self.readings.iter().filter(|reading| !reading.is_over);
        let read = open.filter_map(|reading| reading.reader.read_until);
        read.chain(self.waiting.front().map(|entry| entry.at)).min()
    }

    /// Replaces the ledger's order by that of the previous RSU, and counts our copies that it makes
    /// needless.
    pub fn adopt(
        &mut self,
        mut reader: Reader,
        listed: Vec<Entry>,
        settled_before: Instant,
        ledger: &mut Ledger,
        now: Instant,
    ) -> u64 {
        let mut own = ledger.take_entries();
        own.append(&mut self.waiting);
        let held = own.iter().filter(|entry| entry.arrival.is_some()).count();
        own.retain(|entry| entry.at >= settled_before);
        (self.waiting_bytes, self.waiting) = (own.iter().map(Entry::footprint).sum(), own);
        self.merge(listed, true, &mut reader, ledger, now);
        let placed = ledger
            .owed_entries()
            .filter(|(_, entry)| entry.arrival.is_some())
            .count();
        if self.readings.len() == MAX_READINGS {
            self.readings.remove(0);
        }
        // Our own copy of a recent packet is either on its way, or its ITR does not send here.
        let missed = ledger
            .indexes()
            .filter_map(|index| ledger.get(index))
            .filter(|entry| !entry.received);
        let order_until = missed.map(|entry| match now.saturating_duration_since(entry.at) {
            age if age < ORDER_SKEW => now + ORDER_SKEW,
            _ => entry.at + STRAGGLERS,
        });
        self.readings.push(Reading {
            reader,
            needed: now,
            order_until: order_until.max(),
            is_over: false,
        });
        self.is_ordering = true;
        held.saturating_sub(
            placed
                + self
                    .waiting
                    .iter()
                    .filter(|entry| entry.arrival.is_some())
                    .count(),
        ) as u64
    }

    /// Appends listed entries to the ledger, with our own copies where we have them. It says
    /// whether there was one that we lack. Only a first reading can tell what is confirmed.
    fn merge(
        &mut self,
        listed: Vec<Entry>,
        is_first: bool,
        reader: &mut Reader,
        ledger: &mut Ledger,
        now: Instant,
    ) -> bool {
        let Some(newest) = listed.iter().map(|entry| entry.at).max() else {
            return false;
        };
        // Later copies cannot be of these packets, and a long backlog must not be searched for each page.
        let near = self
            .waiting
            .iter()
            .take_while(|entry| entry.at <= newest + SKEW)
            .count();
        let mut own: Vec<_> = self.waiting.drain(..near).map(Some).collect();
        self.waiting_bytes -= own.iter().flatten().map(Entry::footprint).sum::<usize>();
        let mut places: BTreeSet<_> = own
            .iter()
            .flatten()
            .map(|entry| entry.id)
            .zip(0..)
            .collect();
        // For each ITR, the place up to which its copies have gone into the ledger.
        let mut placed_from = HashMap::new();
        let mut lacked = false;
        // What we have only from an earlier reading has no ITR to be ordered by, so it keeps its place.
        let ordered = own
            .iter()
            .zip(0..)
            .filter(|(it, _)| it.as_ref().is_some_and(|it| !it.received));
        let ordered: Vec<usize> = ordered.map(|(_, place)| place).collect();
        let mut ordered_from = 0;
        for mut entry in listed {
            let is_settled = !entry.is_owed();
            if let Some(index) = find(ledger, &entry, |known| known.listed_in.is_some()) {
                ledger.edit(index, |known| known.listed_in = entry.listed_in);
                if is_settled && is_first {
                    ledger.settle(index, Fate::Confirmed);
                }
                continue;
            }
            let mut namesakes = places.range((entry.id, 0)..=(entry.id, usize::MAX));
            let is_copy = |place: usize| {
                own[place]
                    .as_ref()
                    .is_some_and(|own| own.is_same_packet(entry.at))
            };
            let place = namesakes
                .find(|&&(_, place)| is_copy(place))
                .map(|&(_, place)| place);
            if let Some((place, copy)) = place.and_then(|place| Some((place, own[place].take()?))) {
                places.remove(&(copy.id, place));
                if let Some(&last) = ordered[..ordered.partition_point(|&at| at < place)].last() {
                    for earlier in own
                        .iter_mut()
                        .take(last + 1)
                        .skip(ordered_from)
                        .filter_map(Option::take)
                    {
                        self.place(earlier, ledger, now);
                    }
                    ordered_from = ordered_from.max(last + 1);
                }
                if let Some(sender) = copy.sender() {
                    // The other RSU has missed these, so our own order is the only one there is.
                    let from: &mut usize = placed_from.entry(sender).or_default();
                    for earlier in own.iter_mut().take(place).skip(*from) {
                        if let Some(earlier) = earlier.take_if(|it| it.sender() == Some(sender)) {
                            ledger.push(earlier);
                        }
                    }
                    *from = place.max(*from);
                }
                entry = Entry {
                    listed_in: entry.listed_in,
                    ..copy
                };
                if is_settled && is_first {
                    (entry.fate, entry.arrival) = (Fate::Confirmed, None);
                }
            } else if is_settled && !is_first {
                continue;
            }
            if entry.is_owed() && entry.arrival.is_none() {
                reader.want(entry.id, now);
                lacked = true;
            }
            ledger.push(entry);
        }
        for entry in own.into_iter().flatten().rev() {
            self.waiting_bytes += entry.footprint();
            self.waiting.push_front(entry);
        }
        lacked
    }

    /// Takes our own copy of a packet, and says whether it was new.
    pub fn on_copy(&mut self, mut entry: Entry, ledger: &mut Ledger, now: Instant) -> bool {
        if !self.is_idle()
            && let Some(index) = find(ledger, &entry, |known| known.received)
        {
            ledger.edit(index, |known| known.received = true);
            return entry
                .arrival
                .is_some_and(|arrival| self.fill(index, arrival, ledger, now));
        }
        if self.is_ordering || !self.waiting.is_empty() {
            entry.fate = Fate::Unsent;
            self.waiting_bytes += entry.footprint();
            self.waiting.push_back(entry);
        } else {
            ledger.push(entry);
        }
        true
    }

    fn fill(
        &mut self,
        index: u64,
        arrival: Box<Arrival>,
        ledger: &mut Ledger,
        now: Instant,
    ) -> bool {
        let Some(id) = ledger
            .get(index)
            .filter(|entry| is_lacking(entry))
            .map(|entry| entry.id)
        else {
            return false;
        };
        for reading in &mut self.readings {
            reading.reader.on_packet(id, now);
        }
        ledger.edit(index, |entry| entry.arrival = Some(arrival));
        true
    }

    /// Takes a packet that another RSU has supplied, and says whether it was needed.
    pub fn on_supply(
        &mut self,
        nonce: u64,
        id: PacketId,
        arrival: Arrival,
        ledger: &mut Ledger,
        now: Instant,
    ) -> bool {
        let is_asked = self
            .readings
            .iter()
            .any(|reading| reading.reader.nonce == nonce);
        let index = is_asked.then(|| oldest_lacking(ledger, id)).flatten();
        index.is_some_and(|index| self.fill(index, arrival.into(), ledger, now))
    }

    /// Takes a page of a ledger that is being read on, or `None` if that has been closed. Entries
    /// from before `settled_before` may have been forgotten here, and are left out.
    pub fn on_page(
        &mut self,
        nonce: u64,
        page: Option<&Page>,
        settled_before: Option<Instant>,
        ledger: &mut Ledger,
        now: Instant,
    ) -> bool {
        let Some(place) = self
            .readings
            .iter()
            .position(|it| it.reader.nonce == nonce && !it.is_over)
        else {
            return false;
        };
        // The newest reading gives the order. An earlier one only adds what that has missed.
        let newer = self.readings[place + 1..].iter().filter(|it| !it.is_over);
        let newer_read = newer.filter_map(|it| it.reader.read_until).min();
        let mut reading = self.readings.remove(place);
        let is_first = !reading.reader.has_caught_up;
        match page {
            None => reading.is_over = true,
            Some(page) => {
                let takes_all = is_first && newer_read.is_none();
                let waiting = self.waiting.iter().take_while(|_| !takes_all);
                let waiting: BTreeSet<_> = waiting.map(|entry| entry.id).collect();
                let mut batch = reading.reader.on_page(page, now, |entry, age| {
                    let is_here = entry.id.number().is_some()
                        && (waiting.contains(&entry.id)
                            || find(ledger, entry, |_| false).is_some());
                    // Our own copy of a young packet may still be on its way.
                    is_here
                        || takes_all
                        || age >= ORDER_SKEW
                            && newer_read.is_none_or(|until| entry.at + ORDER_SKEW <= until)
                });
                batch.entries.retain(|entry| {
                    settled_before.is_none_or(|before| entry.at >= before)
                        && !(newer_read.is_some() && waiting.contains(&entry.id))
                });
                if self.merge(batch.entries, is_first, &mut reading.reader, ledger, now) {
                    (reading.needed, reading.order_until) = (now, Some(now + STRAGGLERS));
                }
            }
        }
        self.readings.insert(place, reading);
        true
    }

    /// Does what is due, and counts the packets that nobody has supplied. From `windows_moved` on,
    /// the ITRs are known to send here.
    pub fn run(
        &mut self,
        subject: Host,
        windows_moved: Option<Instant>,
        ledger: &mut Ledger,
        shared: &mut Shared,
        wake: &mut Wake,
    ) -> u64 {
        if self.is_idle() {
            return 0;
        }
        let now = shared.now;
        let mut read_until = None;
        self.is_ordering = false;
        for reading in &mut self.readings {
            let Reading {
                reader,
                needed,
                order_until,
                ..
            } = reading;
            let is_ordering = !reader.has_caught_up
                || reader.read_until < windows_moved.map(|at| at + ORDER_SKEW).max(*order_until);
            reading.is_over |= reader.has_failed(now)
                || now > reader.opened + LONGEST_READING
                || !is_ordering && reader.read_until > Some(*needed + READ_ON);
            if !reading.is_over {
                self.is_ordering |= is_ordering;
                read_until = read_until.into_iter().chain(reader.read_until).min();
            }
        }
        self.place_waiting(read_until, ledger, now);
        if let Some(Reading { reader, .. }) = self.readings.last_mut() {
            self.orphans.drain(..).for_each(|id| reader.want(id, now));
        }
        let mut unsupplied = 0;
        for Reading {
            reader, is_over, ..
        } in &mut self.readings
        {
            if !*is_over {
                reader.ask(subject, self.is_ordering, shared, wake);
            }
            if reader.is_fetching() {
                let is_lacking = |id| oldest_lacking(ledger, id).is_some();
                for id in reader.fetch(subject, is_lacking, shared, wake) {
                    if let Some(index) = oldest_lacking(ledger, id) {
                        ledger.settle(index, Fate::Discarded);
                        unsupplied += 1;
                    }
                }
            }
        }
        self.readings
            .retain(|it| !it.is_over || it.reader.is_fetching() || !self.waiting.is_empty());
        if self.is_idle() {
            let lacking = ledger.owed_entries().filter(|(_, entry)| is_lacking(entry));
            for index in lacking.map(|(index, _)| index).collect::<Vec<_>>() {
                ledger.settle(index, Fate::Discarded);
                unsupplied += 1;
            }
            ledger.drop_names();
        }
        unsupplied
    }

    /// Moves to the ledger those of our copies before which nothing more can come.
    fn place_waiting(&mut self, read_until: Option<Instant>, ledger: &mut Ledger, now: Instant) {
        let until = read_until.filter(|_| self.is_ordering);
        while let Some(entry) = self
            .waiting
            .pop_front_if(|it| until.is_none_or(|until| it.at + ORDER_SKEW <= until))
        {
            self.waiting_bytes -= entry.footprint();
            self.place(entry, ledger, now);
        }
    }

    /// Appends an entry that has waited. If it lacks its bytes, the RSU that listed it is asked again.
    fn place(&mut self, entry: Entry, ledger: &mut Ledger, now: Instant) {
        if is_lacking(&entry) {
            let lender = self
                .readings
                .iter_mut()
                .find(|it| Some(it.reader.nonce) == entry.listed_in);
            match lender {
                Some(reading) => reading.reader.want(entry.id, now),
                None => self.orphans.push(entry.id),
            }
        }
        ledger.push(entry);
    }

    /// Gives up on their order, so that the ledger's limits apply to all packets.
    pub fn stop_waiting(&mut self, ledger: &mut Ledger, now: Instant) {
        self.place_waiting(None, ledger, now);
    }
}

fn is_lacking(entry: &Entry) -> bool {
    entry.is_owed() && entry.arrival.is_none()
}

fn oldest_lacking(ledger: &mut Ledger, id: PacketId) -> Option<u64> {
    let lacking = ledger.named(id).filter(|(_, entry)| is_lacking(entry));
    lacking.last().map(|(index, _)| index)
}

/// The ledger's entry for the same packet. Identical packets without a number share a name, so
/// each entry can stand for only one: the oldest is chosen that `is_taken` leaves free.
fn find(ledger: &mut Ledger, entry: &Entry, is_taken: impl Fn(&Entry) -> bool) -> Option<u64> {
    let mut namesakes = ledger.named(entry.id);
    if entry.id.number().is_some() {
        return namesakes.next().map(|(index, _)| index);
    }
    let near = namesakes.take_while(|(_, known)| known.at + SKEW >= entry.at);
    let free = near.filter(|(_, known)| known.is_same_packet(entry.at) && !is_taken(known));
    free.last().map(|(index, _)| index)
}
