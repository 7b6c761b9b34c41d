//! What the page may know. Fields are let through by name, so one that a role adds later stays
//! private until it is listed here.

use std::net::IpAddr;

use serde_json::{Map, Value, json};

/// The most vehicles, stations and paths that the page lists; it counts them all.
const MOST_ROWS: usize = 200;

pub fn for_page(status: &Value, mobility: &Value, counters: &Value, positions: bool) -> Value {
    let place = |from: &Value, mut shown: Map<String, Value>| {
        // An RLOC says where on the line something is, not where on Earth.
        let position = &from["position"];
        if positions
            || position
                .as_str()
                .is_some_and(|p| p.parse::<IpAddr>().is_ok())
        {
            shown.insert("position".into(), position.clone());
        }
        shown
    };
    let vehicle = |v: &Value| {
        let fields = [
            "eid",
            "direction",
            "window",
            "evidence",
            "age_ms",
            "path",
            "handovers",
            "lost",
        ];
        place(v, pick(v, &fields))
    };
    let path = |path: &Value| {
        let rsus = list(&path["rsus"]).iter();
        let rsus = rsus.map(|rsu| place(rsu, pick(rsu, &["rloc", "name", "reachable"])));
        json!({"id": path["id"], "rsus": rsus.collect::<Vec<_>>()})
    };
    let station = |s: &Value| pick(s, &["eid", "mac", "interface", "age_ms"]);
    let rows = |key: &str| list(&mobility[key]).iter().take(MOST_ROWS);
    json!({
        "node": pick(&status["node"], &["version", "xtr_id", "uptime_s", "roles"]),
        "positions": positions,
        "vehicles": rows("vehicles").map(vehicle).collect::<Vec<_>>(),
        "paths": rows("paths").map(path).collect::<Vec<_>>(),
        "stations": rows("stations").map(station).collect::<Vec<_>>(),
        "totals": {
            "vehicles": mobility["vehicle_count"].as_u64().unwrap_or(0),
            "paths": list(&mobility["paths"]).len(),
            "stations": list(&mobility["stations"]).len(),
        },
        "counters": counters,
    })
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn pick(from: &Value, keys: &[&str]) -> Map<String, Value> {
    let field = |&key: &&str| Some((key.to_owned(), from.get(key)?.clone()));
    keys.iter().filter_map(field).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coordinates_are_withheld_unless_allowed() {
        let status = json!({"node": {"position": "50.1, 4.1"}, "position": "50.1, 4.1"});
        let mobility = json!({
            "vehicles": [{"eid": "10.0.0.1/32", "position": "192.0.2.1", "fix": "50.2, 4.2"}],
            "paths": [{"id": 1, "rsus": [{"rloc": "192.0.2.1", "position": "50.3, 4.3"}]}],
        });
        let page = |positions| for_page(&status, &mobility, &json!({}), positions);
        assert!(!page(false).to_string().contains("50."));
        assert_eq!(page(false)["vehicles"][0]["position"], "192.0.2.1");
        assert_eq!(page(true)["paths"][0]["rsus"][0]["position"], "50.3, 4.3");
    }
}
