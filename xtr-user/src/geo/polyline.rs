//! A track: points joined by geodesics, measured in metres from its start.

use std::ops::Range;

use super::{Point, vector::Vector};

/// A chord this long lies within 2 cm of its geodesic. Longer legs are cut up.
const LEG_M: f64 = 1000.0;
/// The most points that cutting may add.
const MAX_ADDED: f64 = 50_000.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Polyline {
    /// At least two, and no neighbours in the same place.
    vertices: Vec<Vertex>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Vertex {
    point: Point,
    space: Vector,
    along: f64,
}

/// The place on a line that is nearest to a point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Projection {
    /// Metres from the start of the line.
    pub along: f64,
    /// Metres from the line to the point.
    pub offset: f64,
}

impl Polyline {
    /// `None` unless the points are in at least two places.
    pub fn new(points: impl IntoIterator<Item = Point>) -> Option<Self> {
        let points: Vec<Point> = points.into_iter().collect();
        let legs: Vec<f64> = points.windows(2).map(|w| w[0].distance(w[1])).collect();
        let longest = LEG_M.max(legs.iter().sum::<f64>() / MAX_ADDED);
        let vertex = |point: Point, along| Vertex {
            point,
            space: point.into(),
            along,
        };
        let mut vertices = vec![vertex(*points.first()?, 0.0)];
        let mut along = 0.0;
        for (ends, leg) in points.windows(2).zip(legs).filter(|(_, leg)| *leg > 1e-3) {
            let pieces = (leg / longest).ceil() as u32;
            for piece in 1..pieces {
                let metres = leg * f64::from(piece) / f64::from(pieces);
                let point = ends[0].destination(ends[0].bearing(ends[1]), metres);
                vertices.push(vertex(point, along + metres));
            }
            along += leg;
            vertices.push(vertex(ends[1], along));
        }
        (vertices.len() > 1).then_some(Self { vertices })
    }

    pub fn length(&self) -> f64 {
        self.vertices.last().map_or(0.0, |v| v.along)
    }

    pub(crate) fn points(&self) -> impl DoubleEndedIterator<Item = Point> {
        self.vertices.iter().map(|v| v.point)
    }

    pub(crate) fn reverse(&mut self) {
        let length = self.length();
        self.vertices.reverse();
        for vertex in &mut self.vertices {
            vertex.along = length - vertex.along;
        }
    }

    /// The point `along` metres from the start, or the nearer end.
    pub fn point_at(&self, along: f64) -> Point {
        let next = self.vertices.partition_point(|v| v.along <= along);
        let from = self.vertices[next.saturating_sub(1)];
        match self.vertices.get(next) {
            Some(to) if next > 0 => from
                .point
                .destination(from.point.bearing(to.point), along - from.along),
            _ => from.point,
        }
    }

    /// The points of the part from `stretch.start` to `stretch.end`.
    pub(crate) fn part(&self, stretch: &Range<f64>) -> Vec<Point> {
        let inner = self
            .vertices
            .iter()
            .filter(|v| stretch.start < v.along && v.along < stretch.end);
        let mut points = vec![self.point_at(stretch.start)];
        points.extend(inner.map(|v| v.point));
        points.push(self.point_at(stretch.end));
        points
    }

    /// Where the line passes a place twice, the first pass wins a tie.
    pub(crate) fn project(&self, point: Point) -> Projection {
        let target = Vector::from(point);
        let (mut along, mut nearest) = (0.0, f64::INFINITY);
        for leg in self.legs() {
            let share = leg.share_nearest(target).clamp(0.0, 1.0);
            let distance = (leg.space_at(share) - target).length();
            if distance < nearest - 1e-6 {
                (along, nearest) = (leg.along_at(share), distance);
            }
        }
        Projection {
            along,
            offset: self.point_at(along).distance(point),
        }
    }

    /// The stretches of the line within `radius` metres of `centre`, in order.
    pub(crate) fn within(&self, centre: Point, radius: f64) -> Vec<Range<f64>> {
        const DIAMETER_M: f64 = 12_742_000.0;
        let target = Vector::from(centre);
        let chord = DIAMETER_M * (radius / DIAMETER_M).min(std::f64::consts::FRAC_PI_2).sin();
        let mut stretches: Vec<Range<f64>> = Vec::new();
        for leg in self.legs() {
            let middle = leg.share_nearest(target);
            let aside = leg.space_at(middle) - target;
            let spare = chord * chord - aside.dot(aside);
            let half = spare.max(0.0).sqrt() / leg.span().length();
            let (enter, leave) = ((middle - half).max(0.0), (middle + half).min(1.0));
            if enter < leave {
                let stretch = leg.along_at(enter)..leg.along_at(leave);
                match stretches.last_mut() {
                    Some(last) if stretch.start - last.end < 1e-3 => last.end = stretch.end,
                    _ => stretches.push(stretch),
                }
            }
        }
        stretches
    }

    fn legs(&self) -> impl Iterator<Item = Leg<'_>> {
        self.vertices.windows(2).map(|ends| Leg(&ends[0], &ends[1]))
    }
}

/// A place on a leg is given as a share of it: 0 at its start and 1 at its end.
struct Leg<'a>(&'a Vertex, &'a Vertex);

impl Leg<'_> {
    fn span(&self) -> Vector {
        self.1.space - self.0.space
    }

    fn share_nearest(&self, target: Vector) -> f64 {
        (target - self.0.space).dot(self.span()) / self.span().dot(self.span())
    }

    fn space_at(&self, share: f64) -> Vector {
        self.0.space + self.span() * share
    }

    fn along_at(&self, share: f64) -> f64 {
        self.0.along + (self.1.along - self.0.along) * share
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 km east across the date line, then 2 km north.
    fn corner() -> Polyline {
        let start = Point::new(0.0, 179.5).unwrap();
        let bend = start.destination(90.0, 100_000.0);
        Polyline::new([start, start, bend, bend.destination(0.0, 2000.0)]).unwrap()
    }

    fn close(a: f64, b: f64) -> bool {
        (a - b).abs() < 0.1
    }

    #[test]
    fn measures_and_projects() {
        let mut line = corner();
        assert!(close(line.length(), 102_000.0));
        assert_eq!(Some(line.point_at(-5.0)), line.points().next());
        assert_eq!(Some(line.point_at(1e9)), line.points().next_back());
        let beside = line.point_at(55_555.0).destination(180.0, 40.0);
        let Projection { along, offset } = line.project(beside);
        assert!(
            close(along, 55_555.0) && close(offset, 40.0),
            "{along} {offset}"
        );
        line.reverse();
        assert!(close(line.project(beside).along, 102_000.0 - 55_555.0));
    }

    #[test]
    fn finds_the_stretch_inside_a_circle() {
        let line = corner();
        let centre = line.point_at(50_000.0).destination(0.0, 3000.0);
        let inside = line.within(centre, 5000.0);
        assert_eq!(inside.len(), 1);
        assert!(
            close(inside[0].start, 46_000.0) && close(inside[0].end, 54_000.0),
            "{inside:?}"
        );
        assert!(close(
            Polyline::new(line.part(&inside[0])).unwrap().length(),
            8000.0
        ));
        assert!(line.within(centre, 2999.0).is_empty());
    }

    #[test]
    fn one_place_is_no_line() {
        let point = Point::new(1.0, 2.0).unwrap();
        assert_eq!(
            (Polyline::new([]), Polyline::new([point, point])),
            (None, None)
        );
    }
}
