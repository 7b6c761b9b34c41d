//! The copies of IPv4 host entries that XDP looks at first. One that finds no place is simply
//! looked up in the hash.

use anyhow::Result;
use xtr_common::{Bucket, Entry, Ipv4, Shortcut};

use super::{programs::Programs, shared::Shared};

pub struct Shortcuts(Shared<Bucket>);

impl Shortcuts {
    /// With half their places taken, few buckets overflow.
    pub fn buckets_for(entries: u32) -> u32 {
        entries.div_ceil(2)
    }

    pub fn open(programs: &mut Programs, name: &str) -> Result<Self> {
        Shared::open(programs.map(name)?).map(Self)
    }

    /// A watched entry gets none, since the kernel must write to it.
    pub fn put(&self, address: Ipv4, entry: Option<Entry>) {
        let index = Bucket::index(address, self.0.len());
        let places = self.0.read(index).shortcuts;
        let own = places
            .iter()
            .position(|place| place.entry != 0 && place.address == address);
        let (place, new) = match entry.filter(|entry| entry.watched == 0 && entry.target < 1 << 24)
        {
            None => (own, Shortcut::default()),
            Some(Entry { kind, target, .. }) => {
                let free = places.iter().position(|place| place.entry == 0);
                (
                    own.or(free),
                    Shortcut {
                        address,
                        entry: u32::from(kind) << 24 | target,
                    },
                )
            }
        };
        if let Some(place) = place {
            self.0.store_wide(
                index,
                place * size_of::<Shortcut>(),
                bytemuck::must_cast(new),
            );
        }
    }
}
