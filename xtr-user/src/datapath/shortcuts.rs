//! The copies of IPv4 host entries that XDP looks at first. One that finds no place is simply
//! looked up in the hash.

use anyhow::Result;
use xtr_common::{Bucket, Entry, Ipv4, Shortcut};

use super::{programs::Programs, shared::MappedArray};

/// A shortcut keeps the entry's kind above a target of this many bits.
const TARGET_BITS: u32 = 24;

/// Owns one of the arrays `xtr_quick4` and `xtr_own_quick4`.
pub struct Shortcuts(MappedArray<Bucket>);

impl Shortcuts {
    /// With half their places taken, few buckets overflow.
    pub fn buckets_for(entries: u32) -> u32 {
        entries.div_ceil(2)
    }

    pub fn open(programs: &mut Programs, name: &str) -> Result<Self> {
        MappedArray::open(programs.map(name)?).map(Self)
    }

    /// Writes a host's shortcut, or removes it. A watched entry gets none, since XDP must write to
    /// the entry itself.
    pub fn put(&self, address: Ipv4, entry: Option<Entry>) {
        let index = Bucket::index(address, self.0.len());
        let places = self.0.read(index).shortcuts;
        let own = places
            .iter()
            .position(|place| place.entry != 0 && place.address == address);
        let (place, new) =
            match entry.filter(|entry| entry.watched == 0 && entry.target < 1 << TARGET_BITS) {
                None => (own, Shortcut::default()),
                Some(Entry { kind, target, .. }) => {
                    let free = places.iter().position(|place| place.entry == 0);
                    (
                        own.or(free),
                        Shortcut {
                            address,
                            entry: u32::from(kind) << TARGET_BITS | target,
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
