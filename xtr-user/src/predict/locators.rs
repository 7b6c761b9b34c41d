//! Reads a mapping's locator records: which lists to follow, and what each entry says.

use std::net::IpAddr;

use crate::{
    geo::{Location, Point},
    wire::{Address, Lcaf, Locator, RleEntry},
};

/// A locator with this priority must not be used for unicast (RFC 9301 §5.4).
const UNUSABLE: u8 = 255;

/// One entry of a replication list.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Item {
    /// An RSU's RLOC, and its position with each of its rings of coverage.
    Rsu(IpAddr, Vec<Location>),
    /// A nested list, which is a branch at a junction (draft §5). It is never empty.
    Branch(Vec<Item>),
}

impl Item {
    fn rloc(&self) -> Option<IpAddr> {
        match self {
            Self::Rsu(rloc, _) => Some(*rloc),
            Self::Branch(_) => None,
        }
    }
}

/// The RLOC to send to: the address itself, or the first hop of an explicit locator path.
fn rloc(address: &Address) -> Option<IpAddr> {
    address
        .ip()
        .or_else(|| address.elp()?.first()?.address.ip())
}

/// The positions that an address carries. If there are several, they are concentric rings.
fn rings(address: &Address) -> Vec<Location> {
    match address.lcaf() {
        Some(Lcaf::AfiList(items)) => items.iter().flat_map(rings).collect(),
        Some(Lcaf::Geo {
            location, address, ..
        }) => [vec![*location], rings(address)].concat(),
        _ => address.position().into_iter().collect(),
    }
}

/// Sorts a list's entries by level, keeping those of one level in the order received (draft §4.1).
/// Entries that hold no RLOC are left out.
fn items(entries: &[RleEntry]) -> Vec<Item> {
    let mut entries: Vec<_> = entries.iter().collect();
    entries.sort_by_key(|entry| entry.level);
    let item = |RleEntry { address, .. }: &RleEntry| match address.rle().map(items) {
        Some(branch) if !branch.is_empty() => Some(Item::Branch(branch)),
        _ => Some(Item::Rsu(rloc(address)?, rings(address))),
    };
    entries.into_iter().filter_map(item).collect()
}

/// A locator record that holds a list. The derived order puts the preferred first, and does not
/// depend on the order of arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct List {
    rank: (bool, u8),
    pub items: Vec<Item>,
    /// The first and the last RSU that are not in a branch.
    pub first: Option<IpAddr>,
    pub last: Option<IpAddr>,
    weight: u8,
}

impl List {
    fn read(locator: &Locator) -> Option<Self> {
        let items = items(locator.address.rle()?);
        (locator.priority != UNUSABLE && !items.is_empty()).then(|| Self {
            rank: rank(locator),
            first: items.iter().find_map(Item::rloc),
            last: items.iter().rev().find_map(Item::rloc),
            items,
            weight: locator.weight,
        })
    }

    /// Whether the other list starts at the RSU where this one ends, and so continues it (draft §4.3).
    pub fn leads_to(&self, other: &Self) -> bool {
        self.last.is_some() && self.last == other.first
    }
}

/// Ranks a locator; lower is better. A clear R bit does not rule it out, since a third party that
/// registers a list cannot know whether its RSUs are reachable.
fn rank(locator: &Locator) -> (bool, u8) {
    (!locator.reachable, locator.priority)
}

/// Chooses one list by priority and weight. Gives it and all that chain to it, in the order of travel.
pub(super) fn chain(locators: &[Locator], pick: u64) -> Vec<List> {
    let mut rest: Vec<List> = locators.iter().filter_map(List::read).collect();
    rest.sort();
    let Some(chosen) = choose(&rest, pick) else {
        return Vec::new();
    };
    let mut linked = vec![rest.remove(chosen)];
    let mut done = 0;
    while let Some(list) = linked.get(done) {
        let touches = |other: &mut List| list.leads_to(other) || other.leads_to(list);
        let found: Vec<_> = rest.extract_if(.., touches).collect();
        linked.extend(found);
        done += 1;
    }

    linked.sort();
    let mut ordered: Vec<List> = Vec::new();
    while !linked.is_empty() {
        let follows = |list: &List| ordered.last().is_some_and(|last| last.leads_to(list));
        let starts = |list: &List| !linked.iter().any(|other| other.leads_to(list));
        let next = linked.iter().position(follows);
        let next = next.or_else(|| linked.iter().position(starts));
        ordered.push(linked.remove(next.unwrap_or(0)));
    }
    ordered
}

/// Uses the hash `pick` to choose by weight among the best lists, and gives the index of the choice.
fn choose(sorted: &[List], pick: u64) -> Option<usize> {
    let best = sorted.first()?.rank;
    let equals = &sorted[..sorted.partition_point(|list| list.rank == best)];
    let total: u64 = equals.iter().map(|list| u64::from(list.weight)).sum();
    if total == 0 {
        return Some((pick % equals.len() as u64) as usize);
    }
    let mut passed = 0;
    equals.iter().position(|list| {
        passed += u64::from(list.weight);
        pick % total < passed
    })
}

/// Chooses the RLOC nearest to `here` among those with the best priority. Gives `None` if none of them
/// has a position; their weights then decide as usual.
pub fn nearest_locator(locators: &[Locator], here: Point) -> Option<&Locator> {
    let usable = |l: &&Locator| l.priority != UNUSABLE && rloc(&l.address).is_some();
    let usable = locators.iter().filter(usable);
    let best = usable.clone().map(rank).min()?;
    usable
        .filter(|locator| rank(locator) == best)
        .filter_map(|locator| Some((locator, here.distance(locator.address.position()?.point))))
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map(|(locator, _)| locator)
}
