//! The settings of each node: what an operator would write for this line.

use std::fmt::Display;

use super::{Journey, Mode, Riders, Traffic, addresses::Site, replay::FIX_INTERVAL};

/// It protects nothing: no packet leaves the lab.
pub const KEY: &str = "demo";
pub const TRAIN: &str = "train";

fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let quoted: Vec<_> = items.into_iter().map(|i| format!("\"{i}\"")).collect();
    format!("[{}]", quoted.join(", "))
}

impl Journey {
    /// Whether a third party registers the path, and not the RSUs.
    pub(super) fn has_third_party(&self) -> bool {
        self.mode != Mode::Reactive && !self.records.is_empty()
    }

    pub(super) fn map_server_config(&self) -> String {
        let listen = list(Site::MAP_SERVER.rlocs(self.rlocs));
        let mut eids = vec!["10.0.0.0/8", "2001:db8::/32", "name:*"];
        if matches!(self.traffic, Traffic::Multicast | Traffic::MulticastSource) {
            eids.extend(["239.0.0.0/8", "ff1e::/16"]);
        }
        let eids = list(eids);
        format!(
            "[map-server]
             listen = {listen}
             [[map-server.sites]]
             name = 'line'
             key = '{KEY}'
             eids = {eids}"
        )
    }

    /// What every tunnel router has. `more` are further keys of `[xtr]`.
    fn router_config(&self, site: Site, more: &str) -> String {
        let rlocs = site.rlocs(self.rlocs);
        let mut servers = Site::MAP_SERVER.rlocs(self.rlocs);
        servers.retain(|server| server.is_ipv4() == rlocs[0].is_ipv4());
        let (rlocs, server) = (list(rlocs), servers[0]);
        let probes = self.probe_interval.map_or_else(String::new, |interval| {
            format!("probe-interval = '{}ms'", interval.as_millis())
        });
        let mut config = format!(
            "[xtr]
             underlay = ['underlay']
             rlocs = {rlocs}
             map-resolvers = ['{server}']
             {probes}
             {more}
             [[xtr.map-servers]]
             address = '{server}'
             key = '{KEY}'\n"
        );
        let moving = match self.riders {
            Riders::Passengers(_) => vec![format!("name:{TRAIN}")],
            _ => self.roaming().iter().map(ToString::to_string).collect(),
        };
        for eid in moving {
            let pattern = self.pattern;
            config += &format!("[[xtr.mobility]]\neid = '{eid}'\npattern = '{pattern}'\n");
            config.extend(self.replay.as_ref().map(|replay| replay.mobility(self)));
        }
        config
    }

    pub(super) fn itr_config(&self, itr: Site) -> String {
        let prefix = self.family.server(itr).trunc();
        let mut config = self.router_config(itr, "access = ['access']");
        config += &format!("[[xtr.eids]]\nprefix = '{prefix}'\n");
        if let Some(address) = self.web.filter(|_| itr == Site::ITR) {
            config += &format!("[web]\nlisten = '{address}'\n");
        }
        config
    }

    pub(super) fn receiver_config(&self, port: u16) -> String {
        let (server, vehicle) = (Site::MAP_SERVER.rloc(self.rlocs), self.hosts(0)[0]);
        let interval = FIX_INTERVAL.as_millis();
        format!(
            "[position]
             nmea = 'tcp://127.0.0.1:{port}'
             register-as = ['{vehicle}']
             interval = '{interval}ms'
             heartbeat = '{interval}ms'
             map-servers = [{{ address = '{server}', key = '{KEY}' }}]"
        )
    }

    pub(super) fn rtr_config(&self) -> String {
        self.router_config(Site::RTR, &format!("rtr = {}", list(self.roaming())))
    }

    pub(super) fn rsu_config(&self, rsu: usize) -> String {
        let router = self.router_config(Site::rsu(rsu), "access = ['access']");
        let roaming = list(self.roaming());
        // Steps of ten while they fit in the level's one byte.
        let level = rsu * (255 / self.rsus).min(10);
        let register = !self.has_third_party();
        let mode = match self.mode {
            Mode::Predictive => "",
            Mode::Draft => "hold = '0s'",
            Mode::Reactive => "mode = 'reactive'",
        };
        let site = self
            .replay
            .as_ref()
            .and_then(|replay| replay.sites.get(rsu));
        let position = site.map_or_else(String::new, |site| format!("position = '{site}'"));
        format!(
            "{router}
             [rsu]
             roaming = {roaming}
             level = {level}
             {position}
             register = {register}
             {mode}
             {}\n",
            self.rsu_settings
        )
    }
}
