//! The node's status and counters in Prometheus's text format. Each section of the counters
//! becomes a metric and each name a label, so a new counter needs no change here.

use std::fmt::{Display, Write};

use crate::status::{
    Counters, Status,
    datapath::{self, Interface, LinkState, XdpMode},
    router,
};

pub fn render(status: &Status, counters: &Counters) -> String {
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
            let _ = writeln!(self.0, "xtr_{name}{labels} {value}");
        }
    }
}

fn label(name: &str, value: &str) -> String {
    let value = crate::printable::escape(value);
    let value = value.replace('\\', r"\\").replace('"', "\\\"");
    format!("{{{name}=\"{value}\"}}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_leave_its_label() {
        let mut counters = Counters::default();
        counters.add("a-b", "x\"} 1\ny", 2);
        let text = render(&Status::default(), &counters);
        let last = text.lines().next_back().unwrap();
        assert_eq!(last, r#"xtr_a_b_total{reason="x\"} 1\\ny"} 2"#);
    }
}
