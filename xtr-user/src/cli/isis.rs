//! The text forms of `xtr show isis`, and of a position in `xtr decode`.

use std::fmt::{self, Display};

use super::output::Table;
use crate::isis::{
    State,
    report::{Position, Report},
};

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn distance(metres: Option<f64>) -> String {
    or_dash(metres.map(|metres| match metres {
        ..1000.0 => format!("{metres:.0} m"),
        _ => format!("{:.1} km", metres / 1000.0),
    }))
}

impl Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}, {}", self.latitude, self.longitude)?;
        for (name, metres) in [
            ("altitude", self.altitude_m),
            ("radius", self.radius_m.map(f64::from)),
            ("uncertainty", self.uncertainty_m),
        ] {
            metres.map_or(Ok(()), |metres| write!(out, ", {name} {metres} m"))?;
        }
        (self.sub_tlvs.iter()).try_for_each(|bytes| write!(out, ", sub-TLVs {bytes}"))
    }
}

pub fn report(report: &Report) -> String {
    let mode = match (report.listen_only, report.announcing) {
        (true, _) => "only listens",
        (_, true) => "announces its position",
        _ => "announces no position",
    };
    let mut sections = vec![format!("System {} {mode}.\n", report.system_id)];
    if !report.neighbours.is_empty() {
        let mut table = Table::new([
            "NEIGHBOUR",
            "INTERFACE",
            "STATE",
            "EXPIRES",
            "DISTANCE",
            "METRIC",
        ]);
        for neighbour in &report.neighbours {
            let state = match neighbour.state {
                State::Up => "up",
                State::Initializing => "initializing",
                State::Down => "down",
            };
            table.row([
                neighbour
                    .hostname
                    .as_ref()
                    .unwrap_or(&neighbour.system_id)
                    .as_str(),
                &neighbour.interface,
                state,
                &format!("{} s", neighbour.expires_in_s),
                &distance(neighbour.distance_m),
                &or_dash(neighbour.metric),
            ]);
        }
        sections.push(table.to_string());
    } else if !report.listen_only {
        sections
            .push("No neighbours; `xtr show counters` counts the PDUs that were dropped.\n".into());
    }
    let mut table = Table::new([
        "NODE",
        "SYSTEM ID",
        "RLOCS",
        "POSITION",
        "DISTANCE",
        "EXPIRES",
    ]);
    for node in &report.nodes {
        let rlocs: Vec<_> = node.rlocs.iter().map(ToString::to_string).collect();
        table.row([
            or_dash(node.hostname.as_ref()),
            node.system_id.clone(),
            or_dash((!rlocs.is_empty()).then(|| rlocs.join(" "))),
            or_dash(node.position.as_ref()),
            if node.own {
                "here".into()
            } else {
                distance(node.distance_m)
            },
            or_dash(node.expires_in_s.map(|seconds| format!("{seconds} s"))),
        ]);
    }
    sections.push(match report.nodes.is_empty() {
        true => "No LSP has been heard yet.\n".into(),
        false => table.to_string(),
    });
    sections.join("\n")
}
