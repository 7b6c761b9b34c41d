//! A bar for each packet rate.

use std::fmt::Write;

use anyhow::{Result, ensure};

use crate::results::Results;

const ROW: usize = 24;
const TOP: usize = 44;
const LABELS: f64 = 300.0;
const BARS: f64 = 400.0;

pub fn svg(results: &Results) -> Result<String> {
    let rates: Vec<_> = results.figures().filter(|f| f.unit == "Mpps").collect();
    ensure!(!rates.is_empty(), "--plot needs the data-plane section");
    let highest = rates.iter().map(|rate| rate.value).fold(0.0, f64::max);
    let (width, height) = (LABELS + BARS + 60.0, TOP + ROW * rates.len() + 12);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         font-family='sans-serif' font-size='13' fill='#222'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='12' y='26' font-size='15' font-weight='bold'>\
         Million packets a second out, in a closed loop over veth</text>\n"
    );
    for (row, rate) in rates.iter().enumerate() {
        let (y, length) = (TOP + ROW * row, rate.value / highest * BARS);
        let ours = rate.name.starts_with("xtr");
        let colour = if ours { "#0b6bcb" } else { "#9aa3ad" };
        let name = rate.name.replace('&', "&amp;").replace('<', "&lt;");
        writeln!(
            svg,
            "<g transform='translate({LABELS} {y})'>\
             <text x='-8' y='14' text-anchor='end'>{name}</text>\
             <rect width='{length:.1}' height='18' fill='{colour}'/>\
             <text x='{:.1}' y='14'>{:.2}</text></g>",
            length + 6.0,
            rate.value
        )?;
    }
    Ok(svg + "</svg>\n")
}
