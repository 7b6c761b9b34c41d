//! The node's status and counters in Prometheus's text format. Each section of the counters
//! becomes a metric and each name a label, so a new counter needs no change here.

use std::{
    collections::HashSet,
    fmt::{Display, Write},
    net::IpAddr,
};

use crate::status::{
    Counters, Status,
    datapath::{self, Interface, LinkState, XdpMode},
    handover::{Handover, Handovers},
    router,
};

pub fn render(status: &Status, counters: &Counters, handovers: &Handovers) -> String {
    let mut page = Exposition::default();
    let version = [(label("version", status.node.version), 1)];
    page.family("build_info", "gauge", "The running version.", version);
    page.gauge(
        "uptime_seconds",
        "Since this process started.",
        status.node.uptime_s,
    );
    if let Some(router) = &status.router {
        page.router(router);
    }
    if let Some(datapath) = &status.datapath {
        page.datapath(datapath);
    }
    page.handovers(handovers);
    for (section, counts) in counters.sections() {
        let section = section.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let help = format!("The {section} section of xtr show counters.");
        let samples = (counts.iter()).map(|(name, count)| (label("reason", name), count));
        page.family(&format!("{section}_total"), "counter", &help, samples);
    }
    page.0
}

/// The text of the metrics so far.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn router(&mut self, router: &router::Summary) {
        self.gauge(
            "map_cache_entries",
            "Mappings in the map-cache.",
            router.map_cache_entries,
        );
        self.gauge(
            "pending_lookups",
            "Map-Requests that await a reply.",
            router.pending_lookups,
        );
        self.gauge(
            "subscriptions",
            "Mappings whose changes are published to this router.",
            router.subscriptions,
        );
        self.gauge(
            "queued_bytes",
            "Packets that wait for a mapping.",
            router.queued_bytes,
        );
        self.gauge(
            "held_bytes",
            "Packets that wait for a vehicle to arrive.",
            router.held_bytes,
        );
    }

    fn datapath(&mut self, datapath: &datapath::Summary) {
        self.gauge(
            "groups",
            "Vehicles, channels and distinct locator sets.",
            datapath.cohorts,
        );
        self.gauge(
            "neighbours",
            "Hosts of the site that XDP delivers to.",
            datapath.neighbours,
        );
        self.gauge(
            "stations",
            "Roaming EIDs that are here or expected, and joined groups.",
            datapath.stations,
        );
        let each_interface = |holds: fn(&Interface) -> bool| {
            let interfaces = datapath.interfaces.iter();
            interfaces.map(move |it| (label("interface", &it.name), u8::from(holds(it))))
        };
        self.family(
            "interface_up",
            "gauge",
            "Whether it exists and has a carrier.",
            each_interface(|it| it.state == LinkState::Up),
        );
        self.family(
            "interface_native",
            "gauge",
            "Whether native XDP receives and sends on it.",
            each_interface(|it| it.xdp_mode == Some(XdpMode::Native) && it.redirects == Some(true)),
        );
    }

    /// A series has one value, so only the latest hand-over of each vehicle between two RSUs shows.
    fn handovers(&mut self, recent: &Handovers) {
        let rloc = |rloc: Option<IpAddr>| rloc.map(|it| it.to_string()).unwrap_or_default();
        let mut seen = HashSet::new();
        let latest: Vec<_> = (recent.handovers.iter())
            .filter(|it| seen.insert((&it.vehicle, it.from, it.to)))
            .map(|it| {
                let labels = [
                    label("vehicle", &it.vehicle),
                    label("from", &rloc(it.from)),
                    label("to", &rloc(it.to)),
                ];
                (labels.join(","), it)
            })
            .collect();
        let mut gauge = |name, help, value: fn(&Handover) -> Option<f64>| {
            let samples = latest.iter();
            let samples = samples.filter_map(|(labels, it)| Some((labels.clone(), value(it)?)));
            self.family(name, "gauge", help, samples);
        };
        gauge("handover_age_seconds", "How long ago it happened.", |it| {
            Some(it.age_ms as f64 / 1e3)
        });
        gauge(
            "handover_gap_seconds",
            "How long the vehicle was out of reach.",
            |it| Some(it.gap_ms? as f64 / 1e3),
        );
        gauge(
            "handover_delay_seconds",
            "The measured round trip of the radio.",
            |it| Some(it.delay_ms? / 1e3),
        );
        gauge(
            "handover_released_packets",
            "Held packets that were sent to the vehicle.",
            |it| Some(it.released as f64),
        );
        gauge(
            "handover_fetched_packets",
            "Packets that other RSUs supplied.",
            |it| Some(it.fetched as f64),
        );
        let given_up = latest.iter().flat_map(|(labels, it)| {
            (it.given_up.by_limit())
                .map(|(limit, count)| (format!("{labels},{}", label("limit", limit)), count))
        });
        self.family(
            "handover_given_up_packets",
            "gauge",
            "Packets that were given up, by the limit that caused it.",
            given_up,
        );
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "gauge", help, [(String::new(), value)]);
    }

    /// Writes a metric with its samples, each given as labels and a value. A metric that has no
    /// samples is left out.
    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        // Writing to a string cannot fail.
        for (n, (labels, value)) in samples.into_iter().enumerate() {
            if n == 0 {
                let _ = writeln!(self.0, "# HELP xtr_{name} {help}\n# TYPE xtr_{name} {kind}");
            }
            let _ = match labels.is_empty() {
                true => writeln!(self.0, "xtr_{name} {value}"),
                false => writeln!(self.0, "xtr_{name}{{{labels}}} {value}"),
            };
        }
    }
}

fn label(name: &str, value: &str) -> String {
    let value = crate::printable::escape(value);
    let value = value.replace('\\', r"\\").replace('"', "\\\"");
    format!("{name}=\"{value}\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_hand_over_between_two_rsus_is_a_series() {
        let handover = |from: &str, gap_ms| Handover {
            vehicle: "10.200.0.7/32".into(),
            from: from.parse().ok(),
            to: "192.0.2.12".parse().ok(),
            gap_ms,
            ..Handover::default()
        };
        let mut handovers = vec![
            handover("192.0.2.11", Some(80)),
            handover("192.0.2.11", Some(500)),
            handover("", None),
        ];
        handovers[2].given_up.max_age = 3;
        let text = render(
            &Status::default(),
            &Counters::default(),
            &Handovers { handovers },
        );
        let gaps = text.lines().filter(|it| it.starts_with("xtr_handover_gap"));
        assert!(gaps.eq([
            r#"xtr_handover_gap_seconds{vehicle="10.200.0.7/32",from="192.0.2.11",to="192.0.2.12"} 0.08"#
        ]), "{text}");
        assert!(text.contains(r#"from="",to="192.0.2.12",limit="max_age"} 3"#));
    }

    #[test]
    fn a_name_cannot_leave_its_label() {
        let mut counters = Counters::default();
        counters.add("a-b", "x\"} 1\ny", 2);
        let text = render(&Status::default(), &counters, &Handovers::default());
        let last = text.lines().next_back().unwrap();
        assert_eq!(last, r#"xtr_a_b_total{reason="x\"} 1\\ny"} 2"#);
    }
}
