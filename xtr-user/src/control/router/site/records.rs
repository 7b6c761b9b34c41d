//! The mapping records that this router offers, as its settings and links now make them.

use crate::{
    config::{
        mapping::Site,
        rsu::{Mode, Rsu},
    },
    control::router::context::Context,
    geo::Location,
    wire::{Address, Eid, IpEid, Lcaf, Locator, Record, RleEntry, Ttl},
};

/// The TTL, in minutes, of the records for roaming EIDs and multicast channels.
const ROAMING_TTL: Ttl = Ttl(10);

/// The record for one `[[xtr.eids]]`.
pub fn site_record(cx: &Context, site: &Site) -> Record {
    let locators = if site.rlocs.is_empty() {
        own_locators(cx)
    } else {
        // In the order of RFC 9301 §5.5, the site's routers agree on what each status bit stands for.
        let mut listed: Vec<Locator> = site.rlocs.iter().map(Into::into).collect();
        listed.sort_by_key(|locator| (locator.address.ip().is_none(), locator.address.ip()));
        listed
            .into_iter()
            .map(|locator| mark_if_own(cx, locator))
            .collect()
    };
    own_record(cx, site.prefix, Ttl::exact(site.ttl), locators)
}

/// The record with which a reactive RSU says that a roaming EID is here, if it is such an RSU
/// (draft-ietf-lisp-eid-mobility §4.2.3).
pub fn arrival_record(cx: &Context, eid: IpEid) -> Option<Record> {
    let registers = (cx.rsu.as_ref()).is_some_and(|rsu| rsu.register && rsu.mode == Mode::Reactive);
    registers.then(|| own_record(cx, eid, ROAMING_TTL, own_locators(cx)))
}

/// The records with which a predictive RSU takes its place on the path of each roaming EID
/// (draft-ietf-lisp-predictive-rlocs §4.1).
pub fn path_records(cx: &Context) -> Vec<Record> {
    let rsu = (cx.rsu.as_ref()).filter(|rsu| rsu.register && rsu.mode == Mode::Predictive);
    let (Some(rsu), Some(rloc)) = (rsu, cx.listed_rloc()) else {
        return Vec::new();
    };
    let address = with_coverage(cx, rsu, rloc.into());
    let record = |&eid: &IpEid| list_record(eid.into(), rsu.level.unwrap_or(0), address.clone());
    rsu.roaming.iter().map(record).collect()
}

/// A record whose replication list has one entry, ours, for the Map-Server to merge with others.
pub fn list_record(eid: Eid, level: u8, address: Address) -> Record {
    let locator = Locator {
        multicast_priority: 1,
        multicast_weight: 100,
        ..Locator::new(Lcaf::Rle(vec![RleEntry { level, address }]))
    };
    Record {
        authoritative: true,
        ..Record::new(eid, ROAMING_TTL, vec![locator])
    }
}

/// The locator-status bits that we send, in which bit k stands for locator k (RFC 9300 §10). They
/// are 0 if the setting is off, or if the site's prefixes differ in their locators.
pub fn status_bits(cx: &Context) -> u32 {
    let Some((first, others)) = cx.xtr.eids.split_first() else {
        return 0;
    };
    if !cx.xtr.status_bits || others.iter().any(|site| site.rlocs != first.rlocs) {
        return 0;
    }
    (0..u32::BITS)
        .zip(site_record(cx, first).locators)
        .fold(0, |bits, (index, locator)| {
            bits | u32::from(locator.reachable) << index
        })
}

/// Puts the RSU's position and its rings of coverage beside its RLOC, if the position is known.
fn with_coverage(cx: &Context, rsu: &Rsu, rloc: Address) -> Address {
    let Some(position) = rsu
        .position
        .or(cx.here.filter(|_| cx.xtr.position.register))
    else {
        return rloc;
    };
    let rings = rsu.rings.iter().map(|&radius| Location {
        radius_m: Some(radius),
        ..position
    });
    let locations = [position].into_iter().chain(rings).map(Address::from);
    Lcaf::AfiList(locations.chain([rloc]).collect()).into()
}

fn own_record(cx: &Context, eid: IpEid, ttl: Ttl, locators: Vec<Locator>) -> Record {
    Record {
        authoritative: true,
        version: cx.xtr.map_version,
        ..Record::new(eid, ttl, locators)
    }
}

/// Configured RLOCs stay listed while they are down, so that status bits keep their meaning.
fn own_locators(cx: &Context) -> Vec<Locator> {
    let mut rlocs = if cx.xtr.rlocs.is_empty() {
        cx.links.rlocs.clone()
    } else {
        cx.xtr.rlocs.clone()
    };
    // RFC 9301 §5.5.
    rlocs.sort_unstable();
    rlocs
        .into_iter()
        .map(|rloc| mark_if_own(cx, Locator::new(rloc)))
        .collect()
}

/// If a locator is ours, gives it the L bit, the R bit that it deserves, and our position.
fn mark_if_own(cx: &Context, mut locator: Locator) -> Locator {
    if let Some(rloc) = locator.address.ip()
        && (cx.links.is_own_rloc(rloc) || cx.xtr.rlocs.contains(&rloc))
    {
        (locator.local, locator.reachable) = (true, cx.links.is_own_rloc(rloc));
        if let Some(here) = cx.here
            && cx.xtr.position.register
            && locator.address.position().is_none()
        {
            locator.address = locator.address.with_position(here);
        }
    }
    locator
}
