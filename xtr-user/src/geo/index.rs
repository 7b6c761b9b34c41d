//! Which circles hold this point?
//!
//! Circles are grouped by size, in powers of two. Each size has a hashed grid of cubes in
//! earth-centred space, a cube being as wide as the largest circle of that size. A circle is filed
//! under the cube of its centre, so a lookup reads eight cubes for each size in use, however many
//! circles there are.

use std::{collections::BTreeMap, hint::black_box};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::{Location, geodesic::RIM_M, vector::Vector};

type Cube = [i32; 3];

/// A map from geo-prefixes and geo-points to values. Its owner limits its size.
#[derive(Clone, Debug)]
pub struct Index<V> {
    grids: BTreeMap<Size, HashMap<Cube, Vec<Entry<V>>>>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Entry<V> {
    centre: Vector,
    location: Location,
    value: V,
}

/// Circles whose radius is less than two to this power.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Size(u32);

impl Size {
    fn of(location: &Location) -> Self {
        Self(u32::BITS - location.radius_m.unwrap_or(0).leading_zeros())
    }

    fn reach(self) -> f64 {
        (1u64 << self.0) as f64
    }

    fn cube(self, at: Vector) -> Cube {
        [at.x, at.y, at.z].map(|metres| (metres / (2.0 * self.reach())).floor() as i32)
    }

    /// The cubes that hold every centre within reach of `at`.
    fn cubes_around(self, at: Vector) -> impl Iterator<Item = Cube> {
        let reach = self.reach();
        let [x, y, z] = self.cube(
            at - Vector {
                x: reach,
                y: reach,
                z: reach,
            },
        );
        (0..8).map(move |bits| [x + (bits & 1), y + ((bits >> 1) & 1), z + (bits >> 2)])
    }
}

fn place(location: &Location) -> (Size, Cube) {
    let size = Size::of(location);
    (size, size.cube(location.point.into()))
}

impl<V> Default for Index<V> {
    fn default() -> Self {
        Self {
            grids: BTreeMap::new(),
            len: 0,
        }
    }
}

impl<V> Index<V> {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Returns the value that exactly this location had before.
    pub fn insert(&mut self, location: Location, value: V) -> Option<V> {
        if let Some(old) = self.get_mut(&location) {
            return Some(std::mem::replace(old, value));
        }
        let (size, cube) = place(&location);
        let grid = self.grids.entry(size).or_default();
        grid.entry(cube)
            .or_insert_with(|| Vec::with_capacity(1))
            .push(Entry {
                centre: location.point.into(),
                location,
                value,
            });
        self.len += 1;
        None
    }

    pub(crate) fn remove(&mut self, location: &Location) -> Option<V> {
        let (size, cube) = place(location);
        let grid = self.grids.get_mut(&size)?;
        let entries = grid.get_mut(&cube)?;
        let found = entries.iter().position(|e| e.location == *location)?;
        let entry = entries.swap_remove(found);
        if entries.is_empty() {
            grid.remove(&cube);
        }
        if grid.is_empty() {
            self.grids.remove(&size);
        }
        self.len -= 1;
        Some(entry.value)
    }

    /// The value of exactly this location.
    #[cfg(test)]
    pub(crate) fn get(&self, location: &Location) -> Option<&V> {
        let (size, cube) = place(location);
        let mut entries = self.grids.get(&size)?.get(&cube)?.iter();
        entries.find(|e| e.location == *location).map(|e| &e.value)
    }

    pub(crate) fn get_mut(&mut self, location: &Location) -> Option<&mut V> {
        let (size, cube) = place(location);
        let mut entries = self.grids.get_mut(&size)?.get_mut(&cube)?.iter_mut();
        entries
            .find(|e| e.location == *location)
            .map(|e| &mut e.value)
    }

    /// In no particular order.
    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = (&Location, &V)> {
        let entries = self.grids.values().flat_map(HashMap::values).flatten();
        entries.map(|e| (&e.location, &e.value))
    }

    /// Everything that [contains](Location::contains) `inner`, most specific first: by radius,
    /// and among equal radii the nearest centre first.
    pub fn containing(&self, inner: &Location) -> Vec<(&Location, &V)> {
        let at = Vector::from(inner.point);
        // A large index is out of the processor's cache. With all the cubes found first, and each
        // touched before any is read, the misses overlap.
        let mut cubes = SmallVec::<[&[Entry<V>]; 32]>::new();
        for (size, grid) in self.grids.range(Size::of(inner)..) {
            let filled = size.cubes_around(at).filter_map(|cube| grid.get(&cube));
            cubes.extend(filled.map(Vec::as_slice));
        }
        let entries = cubes.iter().copied().flatten();
        black_box(entries.clone().map(|entry| entry.centre.x).sum::<f64>());
        let mut found = Vec::new();
        for entry in entries {
            let radius = entry.location.radius_m.unwrap_or(0);
            // The chord is cheap, and rules out nearly all that the geodesic would.
            let chord = (entry.centre - at).length();
            if chord <= f64::from(radius) + 2.0 * RIM_M && entry.location.contains(inner) {
                found.push((radius, (chord * 1000.0) as u64, entry));
            }
        }
        found.sort_unstable_by_key(|&(radius, chord_mm, e)| (radius, chord_mm, e.location));
        found
            .into_iter()
            .map(|(_, _, e)| (&e.location, &e.value))
            .collect()
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::{collection::vec, option, prelude::*, sample};

    use super::*;
    use crate::geo::Point;

    /// Anywhere, but mostly close to where coordinates misbehave.
    pub(crate) fn points() -> impl Strategy<Value = Point> {
        let awkward = [
            (90.0, 0.0),
            (-90.0, 45.0),
            (0.0, 0.0),
            (0.0, 180.0),
            (65.0, -180.0),
        ];
        let anchor = prop_oneof![
            4 => sample::select(awkward.to_vec()),
            1 => (-90.0..=90.0, -180.0..=180.0),
        ];
        (anchor, 0.0..360.0, radii()).prop_map(|((latitude, longitude), bearing, metres)| {
            Point::new(latitude, longitude)
                .unwrap()
                .destination(bearing, metres.into())
        })
    }

    /// Of every magnitude, and on both sides of each power of two.
    pub(crate) fn radii() -> impl Strategy<Value = u32> {
        (0..26u32).prop_flat_map(|power| {
            prop_oneof![
                Just((1u32 << power) - 1),
                Just(1u32 << power),
                0..=1u32 << power
            ]
        })
    }

    pub(crate) fn locations() -> impl Strategy<Value = Location> {
        (
            points(),
            option::weighted(0.2, -50_000..900_000i64),
            option::weighted(0.2, any::<u16>()),
            option::weighted(0.8, radii()),
        )
            .prop_map(|(point, altitude_cm, uncertainty_cm, radius_m)| Location {
                point,
                altitude_cm,
                uncertainty_cm,
                radius_m,
            })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn agrees_with_brute_force(
            stored in vec(locations(), 1..50),
            mut queries in vec(locations(), 10),
            bearing in 0.0..360.0,
        ) {
            let mut index = Index::new();
            let mut plain = BTreeMap::new();
            for (value, &location) in stored.iter().enumerate() {
                prop_assert_eq!(index.insert(location, value), plain.insert(location, value));
            }
            for location in stored.iter().step_by(4) {
                prop_assert_eq!(index.remove(location), plain.remove(location));
            }
            prop_assert_eq!((index.len(), index.iter().count()), (plain.len(), plain.len()));
            for circle in &stored {
                prop_assert_eq!(index.get(circle), plain.get(circle));
                let rim = f64::from(circle.radius_m.unwrap_or(0));
                queries.extend([rim, rim + 0.03].map(|m| Location::from(circle.point.destination(bearing, m))));
            }
            for query in queries.iter().chain(&stored) {
                let mut found = index.containing(query);
                prop_assert!(found.is_sorted_by_key(|(l, _)| l.radius_m.unwrap_or(0)));
                found.sort();
                let expected: Vec<_> = plain.iter().filter(|(l, _)| l.contains(query)).collect();
                prop_assert_eq!(found, expected, "{}", query);
            }
        }
    }

    #[test]
    fn equal_circles_come_nearest_first_and_removal_leaves_nothing() {
        let circles = ["0,0.003;r=500", "0,0;r=9000", "0,0.001;r=500"].map(|t| t.parse().unwrap());
        let mut index = Index::new();
        for (value, circle) in circles.into_iter().enumerate() {
            index.insert(circle, value);
        }
        let found = index.containing(&"0,0".parse().unwrap());
        assert_eq!(
            found.iter().map(|(_, v)| **v).collect::<Vec<_>>(),
            [2, 0, 1]
        );
        for circle in &circles {
            index.remove(circle);
        }
        assert!(index.is_empty() && index.grids.is_empty());
    }
}
