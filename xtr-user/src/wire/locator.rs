//! Looking inside a locator, however its sender wrapped it, and rewriting the positions in it.

use std::{collections::HashSet, mem, net::IpAddr};

use super::{Address, ElpHop, GeoForm, Lcaf, Name, Record, RleEntry};
use crate::geo::Location;

impl Address {
    /// This address with a position beside it, in a form that old peers can use (RFC 10040 §4).
    pub fn with_position(self, location: Location) -> Self {
        Lcaf::AfiList(vec![self, location.into()]).into()
    }

    pub(crate) fn lcaf(&self) -> Option<&Lcaf> {
        match self {
            Self::Lcaf(lcaf) => Some(lcaf),
            _ => None,
        }
    }

    /// Searches AFI lists and the LCAFs that annotate one address, but not paths or keys.
    fn find<'a, T>(&'a self, pick: &impl Fn(&'a Self) -> Option<T>) -> Option<T> {
        pick(self).or_else(|| match self.lcaf()? {
            Lcaf::AfiList(items) => items.iter().find_map(|item| item.find(pick)),
            Lcaf::Nat { global, .. } => global.find(pick),
            Lcaf::Instance { address, .. }
            | Lcaf::AsNumber { address, .. }
            | Lcaf::Application { address, .. }
            | Lcaf::Nonce { address, .. }
            | Lcaf::SecurityKey { address, .. }
            | Lcaf::Json { address, .. }
            | Lcaf::Encapsulations { address, .. }
            | Lcaf::Geo { address, .. } => address.find(pick),
            _ => None,
        })
    }

    /// The IP address, bare or wrapped. An RLE or ELP has none of its own.
    pub fn ip(&self) -> Option<IpAddr> {
        self.find(&|address| match address {
            Self::Ip(ip) => Some(*ip),
            _ => None,
        })
    }

    pub(crate) fn name(&self) -> Option<&Name> {
        self.find(&|address| match address {
            Self::Name(name) => Some(name),
            _ => None,
        })
    }

    pub fn rle(&self) -> Option<&[RleEntry]> {
        self.find(&|address| match address.lcaf()? {
            Lcaf::Rle(entries) => Some(entries.as_slice()),
            _ => None,
        })
    }

    pub(crate) fn elp(&self) -> Option<&[ElpHop]> {
        self.find(&|address| match address.lcaf()? {
            Lcaf::Elp(hops) => Some(hops.as_slice()),
            _ => None,
        })
    }

    pub fn position(&self) -> Option<Location> {
        self.find(&|address| match address.lcaf()? {
            Lcaf::Geo { location, .. } => Some(*location),
            _ => None,
        })
    }

    /// Visits every nested address and then this one.
    pub(crate) fn visit_mut(&mut self, visit: &mut impl FnMut(&mut Self)) {
        if let Self::Lcaf(lcaf) = self {
            for child in lcaf.children_mut() {
                child.visit_mut(visit);
            }
        }
        visit(self);
    }

    /// Whether this is a channel in the spelling of lispers.net.
    pub(crate) fn is_padded(&self) -> bool {
        matches!(self.lcaf(), Some(Lcaf::Multicast { padding, .. }) if padding.0)
    }

    /// Spells a channel as lispers.net does.
    pub(crate) fn pad(&mut self) {
        if let Self::Lcaf(lcaf) = self
            && let Lcaf::Multicast { padding, .. } = &mut **lcaf
        {
            padding.0 = true;
        }
    }

    /// Chooses the encoding of every position, at any depth. [`GeoForm::Type5`] is for lispers.net,
    /// so it pads a channel too.
    pub(crate) fn set_geo_form(&mut self, new: GeoForm) {
        if new == GeoForm::Type5 {
            self.pad();
        }
        self.visit_mut(&mut |address| {
            if let Self::Lcaf(lcaf) = address
                && let Lcaf::Geo { form, .. } = &mut **lcaf
            {
                *form = new;
            }
        });
    }

    /// Replaces every position, at any depth, or removes it where `edit` gives `None`.
    pub fn edit_positions(&mut self, edit: &mut impl FnMut(Location) -> Option<Location>) {
        let mut removed = false;
        self.visit_mut(&mut |this| {
            let Self::Lcaf(lcaf) = this else { return };
            match &mut **lcaf {
                Lcaf::Geo {
                    location, address, ..
                } => match edit(*location) {
                    Some(new) => *location = new,
                    None => {
                        removed = true;
                        *this = mem::take(address);
                    }
                },
                Lcaf::AfiList(items) if removed => {
                    items.retain(|item| *item != Self::None);
                    if items.len() <= 1 {
                        *this = items.pop().unwrap_or_default();
                    }
                }
                _ => {}
            }
        });
    }
}

impl Lcaf {
    fn children_mut(&mut self) -> Vec<&mut Address> {
        match self {
            Self::Null | Self::OpaqueKey { .. } | Self::Vendor { .. } | Self::Unknown { .. } => {
                Vec::new()
            }
            Self::AfiList(items) => items.iter_mut().collect(),
            Self::Elp(hops) => hops.iter_mut().map(|hop| &mut hop.address).collect(),
            Self::Rle(entries) => entries.iter_mut().map(|entry| &mut entry.address).collect(),
            Self::Nat {
                global,
                server,
                private,
                rtrs,
                ..
            } => [global, server, private].into_iter().chain(rtrs).collect(),
            Self::Multicast {
                source: a,
                group: b,
                ..
            }
            | Self::SourceDest {
                source: a, dest: b, ..
            }
            | Self::KeyValue { key: a, value: b } => vec![a, b],
            Self::Instance { address, .. }
            | Self::AsNumber { address, .. }
            | Self::Application { address, .. }
            | Self::Nonce { address, .. }
            | Self::SecurityKey { address, .. }
            | Self::Json { address, .. }
            | Self::Encapsulations { address, .. }
            | Self::Geo { address, .. } => vec![address],
        }
    }
}

/// Every entry of an RLE, the first hop of an ELP, or the address itself.
fn collect_ips(address: &Address, ips: &mut Vec<IpAddr>) {
    if let Some(entries) = address.rle() {
        entries
            .iter()
            .for_each(|entry| collect_ips(&entry.address, ips));
    } else if let Some([first, ..]) = address.elp() {
        collect_ips(&first.address, ips);
    } else {
        ips.extend(address.ip());
    }
}

impl Record {
    /// Chooses the encoding of the positions in the EID and the locators.
    pub(crate) fn set_geo_form(&mut self, form: GeoForm) {
        self.eid.address.set_geo_form(form);
        for locator in &mut self.locators {
            locator.address.set_geo_form(form);
        }
    }

    /// [`Address::edit_positions`] on each locator. One that was only a position goes with it.
    pub fn edit_positions(&mut self, mut edit: impl FnMut(Location) -> Option<Location>) {
        self.locators.retain_mut(|locator| {
            locator.address.edit_positions(&mut edit);
            locator.address != Address::None
        });
    }

    /// Makes the record one that a lispers.net ITR can use. It copies only to the first level of an
    /// RLE, so a path is all at level 0, where the order of entries still tells the way.
    pub(crate) fn fit_type5_requester(&mut self) {
        self.set_geo_form(GeoForm::Type5);
        let channel = matches!(self.eid.address.lcaf(), Some(Lcaf::Multicast { .. }));
        self.flatten_lists((!channel).then_some(0));
    }

    /// Leaves only IP addresses in each RLE, each once: lispers.net reads nothing else there.
    pub(crate) fn flatten_lists(&mut self, level: Option<u8>) {
        let mut flatten = |address: &mut Address| {
            let Address::Lcaf(lcaf) = address else { return };
            let Lcaf::Rle(entries) = &mut **lcaf else {
                return;
            };
            let mut seen = HashSet::new();
            for entry in mem::take(entries) {
                let mut ips = Vec::new();
                collect_ips(&entry.address, &mut ips);
                ips.retain(|&ip| seen.insert(ip));
                entries.extend(ips.into_iter().map(|ip| RleEntry {
                    level: level.unwrap_or(entry.level),
                    address: ip.into(),
                }));
            }
        };
        for locator in &mut self.locators {
            locator.address.visit_mut(&mut flatten);
        }
    }

    /// Puts a name beside each RLE that has none. A lispers.net server dies merging one without.
    pub(crate) fn name_lists(&mut self, name: &Name) {
        for locator in &mut self.locators {
            let address = &mut locator.address;
            if address.rle().is_some() && address.name().is_none() {
                *address = Lcaf::AfiList(vec![mem::take(address), name.clone().into()]).into();
            }
        }
    }

    /// Keeps of each locator only its IP address, for peers that take no LCAF. An RLE becomes a
    /// locator for each entry, and an ELP its first hop.
    pub fn make_plain(&mut self) {
        for mut locator in mem::take(&mut self.locators) {
            let mut ips = Vec::new();
            collect_ips(&mem::take(&mut locator.address), &mut ips);
            for ip in ips {
                locator.address = ip.into();
                let known = self.locators.iter().any(|l| l.address == locator.address);
                if !known && self.locators.len() < super::MAX_COUNT {
                    self.locators.push(locator.clone());
                }
            }
        }
    }
}
