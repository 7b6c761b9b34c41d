//! The RSUs of a journey: how they are joined, and where they stand.

use std::ops::Range;

use anyhow::Result;

use crate::geo::Point;

/// Metres between neighbours.
const SPACING: f64 = 100.0;
/// The RSUs of a junction's line that come before the junction, and those of each arm.
const TRUNK: usize = 3;
const ARM: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Each RSU registers itself, with its level.
    Straight,
    /// A third party registers the path `0,1,…,0`.
    Ring,
    /// A third party registers the path `0,1,2,(3,4,5),6,…`: after 2 the line goes on to 3 or to 6.
    Junction,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub shape: Shape,
    pub rsus: usize,
    /// This RSU loses its power just before the journey starts.
    pub dead: Option<usize>,
}

impl Line {
    pub fn straight(rsus: usize) -> Self {
        Self {
            shape: Shape::Straight,
            rsus,
            dead: None,
        }
    }

    pub(crate) fn ring(rsus: usize) -> Self {
        Self {
            shape: Shape::Ring,
            ..Self::straight(rsus)
        }
    }

    pub(crate) fn junction() -> Self {
        Self {
            shape: Shape::Junction,
            ..Self::straight(TRUNK + 2 * ARM)
        }
    }

    const BRANCH: Range<usize> = TRUNK..TRUNK + ARM;

    /// The ways from one end of the line to the other.
    pub(super) fn routes(&self) -> Vec<Vec<usize>> {
        match self.shape {
            Shape::Straight | Shape::Ring => vec![(0..self.rsus).collect()],
            Shape::Junction => [Self::BRANCH, Self::BRANCH.end..self.rsus]
                .map(|arm| (0..TRUNK).chain(arm).collect())
                .into(),
        }
    }

    /// The path as the TOML of an `rle`, if a third party registers it.
    pub(super) fn registered_path(&self, rloc: impl Fn(usize) -> String) -> Option<String> {
        let list = |rsus: Range<usize>| {
            let quoted = rsus.map(|rsu| format!("'{}'", rloc(rsu)));
            Vec::from_iter(quoted).join(", ")
        };
        match self.shape {
            Shape::Straight => None,
            Shape::Ring => Some(format!("[{}, {}]", list(0..self.rsus), list(0..1))),
            Shape::Junction => Some(format!(
                "[{}, [{}], {}]",
                list(0..TRUNK),
                list(Self::BRANCH),
                list(Self::BRANCH.end..self.rsus)
            )),
        }
    }

    /// An RSU reaches this far, in metres, so that its circle overlaps its neighbours'.
    pub(super) const RADIUS: f64 = SPACING * 0.6;

    pub(super) fn position(&self, rsu: usize) -> Result<Point> {
        const EAST: f64 = 90.0;
        let origin = Point::new(50.0, 4.0)?;
        let east = |rsu: usize| origin.destination(EAST, rsu as f64 * SPACING);
        Ok(match self.shape {
            Shape::Ring => {
                let step = 360.0 / self.rsus as f64;
                let radius = SPACING / 2.0 / (step / 2.0).to_radians().sin();
                origin.destination(step * rsu as f64, radius)
            }
            Shape::Junction if Self::BRANCH.contains(&rsu) => {
                let metres = (rsu + 1 - TRUNK) as f64 * SPACING;
                east(TRUNK - 1).destination(EAST / 2.0, metres)
            }
            Shape::Junction if rsu >= Self::BRANCH.end => east(rsu - ARM),
            _ => east(rsu),
        })
    }
}
