//! Counters in Prometheus's text format. The roles' sections become metrics and their names
//! become labels, so a new counter needs no change here.

use std::fmt::Write;

use serde_json::Value;

/// By section and name in `xtr show status`.
const GAUGES: [(&str, &str, &str); 8] = [
    ("router", "map_cache_entries", "Mappings in the map-cache."),
    (
        "router",
        "pending_lookups",
        "Map-Requests that await a reply.",
    ),
    (
        "router",
        "subscriptions",
        "Mappings whose changes are published to this router.",
    ),
    ("router", "queued_bytes", "Packets that wait for a mapping."),
    (
        "router",
        "held_bytes",
        "Packets that wait for a vehicle to arrive.",
    ),
    (
        "datapath",
        "groups",
        "Vehicles, channels and distinct locator sets.",
    ),
    (
        "datapath",
        "neighbours",
        "Hosts of the site that XDP delivers to.",
    ),
    (
        "datapath",
        "stations",
        "Roaming EIDs that are here or expected, and joined groups.",
    ),
];

type Condition = fn(&Value) -> bool;

const INTERFACE_GAUGES: [(&str, &str, Condition); 2] = [
    (
        "interface_up",
        "Whether it exists and has a carrier.",
        |it| it["state"] == "up",
    ),
    (
        "interface_native",
        "Whether native XDP receives and sends on it.",
        |it| it["xdp_mode"] == "native" && it["redirects"] == true,
    ),
];

pub fn render(status: &Value, counters: &Value) -> String {
    let mut text = String::new();
    let mut family = |name: &str, kind, help: &str, samples: Vec<(String, &Value)>| {
        let samples: Vec<_> = samples.iter().filter(|(_, v)| v.is_number()).collect();
        if !samples.is_empty() {
            let _ = writeln!(text, "# HELP xtr_{name} {help}\n# TYPE xtr_{name} {kind}");
        }
        for (labels, value) in samples {
            let _ = writeln!(text, "xtr_{name}{labels} {value}");
        }
    };
    let node = &status["node"];
    let version = label("version", node["version"].as_str().unwrap_or_default());
    let one = Value::from(1);
    family(
        "build_info",
        "gauge",
        "The running version.",
        vec![(version, &one)],
    );
    let uptime = vec![(String::new(), &node["uptime_s"])];
    family(
        "uptime_seconds",
        "gauge",
        "Since this process started.",
        uptime,
    );
    for (section, name, help) in GAUGES {
        family(
            name,
            "gauge",
            help,
            vec![(String::new(), &status[section][name])],
        );
    }
    let interfaces = status["datapath"]["interfaces"].as_array();
    let zero = Value::from(0);
    for (name, help, holds) in INTERFACE_GAUGES {
        let sample = |interface: &Value| {
            let labels = label("interface", interface["name"].as_str().unwrap_or_default());
            (labels, if holds(interface) { &one } else { &zero })
        };
        family(
            name,
            "gauge",
            help,
            interfaces.into_iter().flatten().map(sample).collect(),
        );
    }
    for (section, values) in entries(counters) {
        let section = section.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let help = format!("The {section} section of xtr show counters.");
        let samples = entries(values).map(|(name, value)| (label("reason", name), value));
        family(
            &format!("{section}_total"),
            "counter",
            &help,
            samples.collect(),
        );
    }
    text
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn label(name: &str, value: &str) -> String {
    let value = crate::printable::escape(value);
    let value = value.replace('\\', r"\\").replace('"', "\\\"");
    format!("{{{name}=\"{value}\"}}")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn a_name_cannot_leave_its_label() {
        let text = super::render(&json!({}), &json!({"a-b": {"x\"} 1\ny": 2, "word": "no"}}));
        let last = text.lines().next_back().unwrap();
        assert_eq!(last, r#"xtr_a_b_total{reason="x\"} 1\\ny"} 2"#);
    }
}
