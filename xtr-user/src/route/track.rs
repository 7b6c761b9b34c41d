//! Making one track of the lines in a file.

use std::{collections::VecDeque, fmt::Write};

use anyhow::{Context, Result, bail, ensure};

use super::read::{Layer, Line};
use crate::{
    geo::{Point, Polyline},
    printable::escape,
};

/// Pieces whose ends are this close are one line without being asked.
const TOUCHING_M: f64 = 5.0;
/// Pieces that were selected together may be this far apart.
const SELECTED_GAP_M: f64 = 1000.0;
/// Joining takes quadratic time.
const MAX_PIECES: usize = 1000;
const MAX_LISTED: usize = 200;

pub struct Track {
    pub line: Polyline,
    /// The marks of its layer that belong to it, if the file says.
    pub marks: Option<Vec<usize>>,
}

/// The lines that `select` names or else, if they join end to end, all of them.
pub fn choose(layer: &Layer, select: &[String]) -> Result<Track> {
    let lines: Vec<&Line> = layer
        .lines
        .iter()
        .filter(|l| l.points.iter().any(|p| *p != l.points[0]))
        .collect();
    ensure!(
        !lines.is_empty(),
        "it holds no line with two different points"
    );
    let mut chosen: Vec<usize> = Vec::new();
    for wanted in select {
        let found = find(&lines, wanted)?;
        chosen.extend(
            found
                .into_iter()
                .filter(|at| !chosen.contains(at))
                .collect::<Vec<_>>(),
        );
    }
    let pieces: Vec<&Line> = match select {
        [] => lines.clone(),
        _ => chosen.iter().map(|&at| lines[at]).collect(),
    };
    let points = match select {
        [] if layer.separate && lines.len() > 1 => None,
        [] => join(&pieces, TOUCHING_M),
        _ => Some(join(&pieces, SELECTED_GAP_M).context(
            "the selected lines do not join end to end; plan each branch or direction by itself",
        )?),
    };
    let points = points.with_context(|| {
        let (count, list) = (lines.len(), list(&lines, 0..lines.len()));
        format!("it holds {count} lines; choose with --select NUMBER or --select NAME, and repeat that to join several:{list}")
    })?;
    let marks: Option<Vec<_>> = pieces.iter().map(|line| line.marks.clone()).collect();
    Ok(Track {
        line: Polyline::new(points).context("the line has no length")?,
        marks: marks.map(|marks| marks.concat()),
    })
}

/// By its name, which several pieces may share, by its number, or by a part of its name.
fn find(lines: &[&Line], wanted: &str) -> Result<Vec<usize>> {
    let lower = wanted.trim().to_lowercase();
    let matching = |test: &dyn Fn(String) -> bool| -> Vec<usize> {
        (0..lines.len())
            .filter(|&at| test(lines[at].name.to_lowercase()))
            .collect()
    };
    let exact = matching(&|name| name == lower);
    let number = lower.trim_start_matches('#').parse::<usize>().ok();
    let partial = matching(&|name| name.contains(&lower));
    match (number, &partial[..]) {
        _ if !exact.is_empty() => Ok(exact),
        (Some(number), _) if (1..=lines.len()).contains(&number) => Ok(vec![number - 1]),
        (_, []) => bail!(
            "no line is called {wanted:?}; there are:{}",
            list(lines, 0..lines.len())
        ),
        (_, [first, ..])
            if partial
                .iter()
                .all(|&at| lines[at].name == lines[*first].name) =>
        {
            Ok(partial)
        }
        _ => bail!(
            "{wanted:?} fits several lines; choose from:{}",
            list(lines, partial.into_iter())
        ),
    }
}

fn list(lines: &[&Line], which: impl ExactSizeIterator<Item = usize>) -> String {
    let mut text = String::new();
    let more = which.len().saturating_sub(MAX_LISTED);
    for at in which.take(MAX_LISTED) {
        let Line {
            name,
            remark,
            points,
            ..
        } = lines[at];
        let km = points.windows(2).map(|w| w[0].distance(w[1])).sum::<f64>() / 1000.0;
        let label = format!("{name}  {remark}");
        let _ = write!(
            text,
            "\n{:>4}  {km:6.1} km  {}",
            format!("#{}", at + 1),
            escape(label.trim())
        );
    }
    if more > 0 {
        let _ = write!(
            text,
            "\nand {more} more; --select with part of a name lists those that fit"
        );
    }
    text
}

/// Chains pieces, whichever way each was drawn, from the first one towards the last.
fn join(pieces: &[&Line], gap: f64) -> Option<Vec<Point>> {
    let (first, rest) = pieces
        .split_first()
        .filter(|_| pieces.len() <= MAX_PIECES)?;
    let mut chain: VecDeque<Point> = first.points.iter().copied().collect();
    let mut rest: Vec<&[Point]> = rest.iter().map(|line| &line.points[..]).collect();
    let (last, mut backwards) = (rest.last().copied(), false);
    while !rest.is_empty() {
        let ends = [*chain.front()?, *chain.back()?];
        let apart = |piece: &[Point], at_back: bool, flipped: bool| {
            ends[usize::from(at_back)].distance(piece[if flipped { piece.len() - 1 } else { 0 }])
        };
        let ways = [(true, false), (true, true), (false, false), (false, true)];
        let options = (0..rest.len())
            .flat_map(|at| ways.map(|(back, flip)| (apart(rest[at], back, flip), at, back, flip)));
        let (distance, at, at_back, flipped) = options.min_by(|a, b| a.0.total_cmp(&b.0))?;
        let piece = rest.remove(at);
        // A piece that meets both ends is usually the other direction of the same line.
        let closes = gap == TOUCHING_M && apart(piece, !at_back, !flipped) <= gap;
        if distance > gap || closes {
            return None;
        }
        backwards |= Some(piece) == last && !at_back;
        for step in 0..piece.len() {
            let point = piece[if flipped {
                piece.len() - 1 - step
            } else {
                step
            }];
            if at_back {
                chain.push_back(point)
            } else {
                chain.push_front(point)
            }
        }
    }
    if backwards {
        chain.make_contiguous().reverse();
    }
    Some(chain.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lines along the equator, by their first and last longitude.
    fn ends(lines: &[(&str, f64, f64)], select: &[&str]) -> Result<(f64, f64)> {
        let line = |&(name, from, to): &(&str, f64, f64)| {
            Line::new(
                Some(name),
                [from, to].map(|lon| Point::new(0.0, lon).unwrap()).into(),
            )
        };
        let layer = Layer {
            lines: lines.iter().map(line).collect(),
            ..Layer::default()
        };
        let select: Vec<String> = select.iter().map(|&s| s.into()).collect();
        let line = choose(&layer, &select)?.line;
        Ok((
            line.point_at(0.0).longitude(),
            line.point_at(f64::MAX).longitude(),
        ))
    }

    #[test]
    fn pieces_join_in_the_order_of_the_file() {
        assert_eq!(
            ends(&[("", 2.0, 3.0), ("", 2.0, 1.0), ("", 0.0, 1.0)], &[]).unwrap(),
            (3.0, 0.0)
        );
        assert_eq!(
            ends(&[("", 0.0, 1.0), ("", 2.0, 3.0), ("", 1.0, 2.0)], &[]).unwrap(),
            (0.0, 3.0)
        );
    }

    #[test]
    fn alternatives_must_be_selected() {
        let lines = [
            ("Red out", 0.0, 1.0),
            ("Red back", 1.0, 0.0),
            ("1", 5.0, 6.0),
        ];
        let error = |lines, select| ends(lines, select).unwrap_err().to_string();
        assert!(error(&lines[..2], &[]).contains("#2   111.3 km  Red back"));
        assert!(error(&lines, &["red"]).contains("fits several"));
        assert!(error(&lines, &["blue"]).contains("no line is called"));
        assert!(error(&lines, &["out", "3"]).contains("do not join"));
        for (wanted, expected) in [("BACK", (1.0, 0.0)), ("1", (5.0, 6.0)), ("#1", (0.0, 1.0))] {
            assert_eq!(ends(&lines, &[wanted]).unwrap(), expected);
        }
    }
}
