//! The `[rsu]` role: follows the stations of the router's Wi-Fi interfaces, and tells the router of
//! them as `xtr station` would.
//!
//! It has a thread of its own, because a question to a Wi-Fi driver can wait for the hardware.

mod nl80211;
mod stations;

use std::{
    collections::BTreeMap,
    future::pending,
    io, thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use serde::Serialize;
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::mpsc,
    time::sleep_until,
};
use tracing::{info, warn};

use self::{
    nl80211::{Event, Nl80211},
    stations::{Change, Stations},
};
use super::{
    context::Context,
    registry::RoleRegistry,
    role::{Handle, QUEUE, Query, Reporter, Request},
};
use crate::{
    config::Config,
    netlink::{Link, Monitor, Netlink, Protocol},
    status::{self, Counters, Status},
};

/// After a failure, everything is read again this much later.
const RETRY: Duration = Duration::from_secs(1);

pub(super) fn start(config: &Config, context: &mut Context) -> Result<Handle> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let role = Role {
        access: access_interfaces(config),
        registry: context.registry.clone(),
        link_changes: None,
        kernel: None,
        followed: BTreeMap::new(),
        stations: Stations::default(),
        survey_at: Some(Instant::now()),
        dump_needed: true,
        last_error: None,
        counts: Counts::default(),
    };
    let (requests, inbox) = mpsc::channel(QUEUE);
    let thread = thread::Builder::new().name("xtr-wifi".into());
    let thread = thread.spawn(move || {
        runtime.block_on(role.run(inbox));
        Ok(())
    })?;
    Ok(Handle { requests, thread })
}

fn access_interfaces(config: &Config) -> Vec<String> {
    let tables = config.xtr.iter();
    tables.flat_map(|xtr| xtr.access.iter().cloned()).collect()
}

/// The section `wifi` of the counters.
#[derive(Default, Serialize)]
struct Counts {
    attached: u64,
    detached: u64,
    /// How often the kernel dropped events, and the stations were read again.
    overruns: u64,
    errors: u64,
}

/// The sockets to nl80211.
struct Kernel {
    nl80211: Nl80211,
    events: AsyncFd<Monitor>,
}

struct Role {
    access: Vec<String>,
    registry: RoleRegistry,
    link_changes: Option<AsyncFd<Monitor>>,
    /// `None` on a machine without Wi-Fi.
    kernel: Option<Kernel>,
    /// The names of the wireless interfaces whose stations count, by index.
    followed: BTreeMap<u32, String>,
    stations: Stations,
    /// When to work `followed` out again.
    survey_at: Option<Instant>,
    /// Whether that survey must read all stations, even if the interfaces are the same.
    dump_needed: bool,
    last_error: Option<String>,
    counts: Counts,
}

impl Role {
    async fn run(mut self, mut inbox: mpsc::Receiver<Request>) {
        loop {
            let next_poll = self.stations.next_poll().map(|(at, _)| at);
            let deadline = next_poll.into_iter().chain(self.survey_at).min();
            tokio::select! {
                request = inbox.recv() => match request {
                    Some(Request::Query(query)) => query(&mut self),
                    Some(Request::Reload(config, reply)) => {
                        self.access = access_interfaces(&config);
                        self.survey_at = Some(Instant::now());
                        let _ = reply.send(Ok(()));
                    }
                    Some(Request::Stop { .. }) | None => return,
                },
                () = readable(self.link_changes.as_ref()) => {
                    if self.link_changes.as_ref().is_some_and(|it| it.get_ref().has_news()) {
                        self.survey_at.get_or_insert_with(Instant::now);
                    }
                }
                () = readable(self.kernel.as_ref().map(|it| &it.events)) => self.read_events(),
                () = until(deadline) => self.on_timer(),
            }
            self.tell_router().await;
        }
    }

    fn read_events(&mut self) {
        let Some(kernel) = &self.kernel else { return };
        let (now, followed, stations) = (Instant::now(), &self.followed, &mut self.stations);
        let outcome = (kernel.events.get_ref()).read(|_, message| match Event::decode(message) {
            Some(Event::Added(station)) if followed.contains_key(&station.ifindex) => {
                stations.on_added(now, station);
            }
            Some(Event::Removed(station)) => stations.on_removed(station),
            _ => {}
        });
        if outcome.is_err() {
            self.counts.overruns += 1;
            (self.survey_at, self.dump_needed) = (Some(now), true);
        }
    }

    fn on_timer(&mut self) {
        let now = Instant::now();
        if self.survey_at.take_if(|at| *at <= now).is_some() {
            match self.survey() {
                Ok(()) => self.last_error = None,
                Err(error) => self.on_error(&error),
            }
        }
        let due = self.stations.next_poll().filter(|(at, _)| *at <= now);
        let Some((_, station)) = due else { return };
        let entry = self.kernel.as_ref().map(|it| it.nl80211.station(station));
        match entry.unwrap_or(Ok(None)) {
            Ok(Some(entry)) => self.stations.on_polled(now, station, entry.authorized),
            Ok(None) => self.stations.on_removed(station),
            Err(error) => {
                self.stations.on_polled(now, station, false);
                self.on_error(&error);
            }
        }
    }

    /// The router still finds vehicles by soliciting them, so no failure here ends the node.
    fn on_error(&mut self, error: &io::Error) {
        self.counts.errors += 1;
        self.dump_needed = true;
        self.survey_at.get_or_insert(Instant::now() + RETRY);
        let error = error.to_string();
        if self.last_error.as_ref() != Some(&error) {
            warn!(
                error,
                "cannot follow Wi-Fi stations; trying again each second"
            );
        }
        self.last_error = Some(error);
    }

    /// Finds the interfaces to follow. Each subscription comes before the dump that it keeps fresh.
    fn survey(&mut self) -> io::Result<()> {
        if self.link_changes.is_none() {
            let monitor = Monitor::open(Protocol::Route, &[libc::RTNLGRP_LINK])?;
            self.link_changes = Some(watch(monitor)?);
        }
        // The module of nl80211 can come later than we do, or be loaded anew with other numbers.
        let nl80211 = Nl80211::open()?;
        let old_family = self.kernel.as_ref().map(|kernel| kernel.nl80211.family);
        if nl80211.as_ref().map(|nl80211| nl80211.family) != old_family {
            self.kernel = None;
            if let Some(nl80211) = nl80211 {
                let events = watch(nl80211.subscribe()?)?;
                self.kernel = Some(Kernel { nl80211, events });
            }
        }
        let followed = match &self.kernel {
            Some(kernel) => {
                let links = Netlink::open()?.links()?;
                radios_of(&self.access, &links, &kernel.nl80211.interfaces()?)
            }
            None => BTreeMap::new(),
        };
        if followed != self.followed {
            let interfaces: Vec<_> = followed.values().collect();
            info!(?interfaces, "following Wi-Fi stations");
            (self.followed, self.dump_needed) = (followed, true);
        }
        if self.dump_needed {
            let mut entries = Vec::new();
            if let Some(kernel) = &self.kernel {
                for &ifindex in self.followed.keys() {
                    entries.extend(kernel.nl80211.stations(ifindex)?);
                }
            }
            self.stations.on_dump(Instant::now(), entries);
            self.dump_needed = false;
        }
        Ok(())
    }

    async fn tell_router(&mut self) {
        for change in self.stations.take_changes() {
            let (attach, mac, count) = match change {
                Change::Attach(mac) => (true, mac, &mut self.counts.attached),
                Change::Detach(mac) => (false, mac, &mut self.counts.detached),
            };
            let station = mac.to_string();
            match self
                .registry
                .answer(Query::Station { attach, station })
                .await
            {
                Ok(_) => *count += 1,
                Err(error) => self.on_error(&io::Error::other(error)),
            }
        }
    }
}

impl Reporter for Role {
    fn status(&mut self, status: &mut Status) {
        if self.followed.is_empty() && self.last_error.is_none() {
            return;
        }
        status.wifi = Some(status::Wifi {
            interfaces: self.followed.values().cloned().collect(),
            stations: self.stations.attached(),
            last_error: self.last_error.clone(),
        });
    }

    fn counters(&mut self, counters: &mut Counters) {
        counters.add_fields("wifi", &self.counts);
        counters.add("wifi", "table_full", self.stations.refused);
    }
}

/// The wireless interfaces that are access interfaces, or ports of one.
fn radios_of(access: &[String], links: &[Link], wireless: &[u32]) -> BTreeMap<u32, String> {
    let is_access =
        |ifindex| (links.iter()).any(|link| link.ifindex == ifindex && access.contains(&link.name));
    let radios = links.iter().filter(|link| wireless.contains(&link.ifindex));
    radios
        .filter(|link| is_access(link.ifindex) || link.master.is_some_and(is_access))
        .map(|link| (link.ifindex, link.name.clone()))
        .collect()
}

#[allow(unsafe_code)]
fn watch(monitor: Monitor) -> io::Result<AsyncFd<Monitor>> {
    // SAFETY: the monitor owns its socket, which stays open and unchanged until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(monitor, Interest::READABLE) }?)
}

/// Waits for a message. The caller must then read all that there are.
async fn readable(monitor: Option<&AsyncFd<Monitor>>) {
    if let Some(monitor) = monitor
        && let Ok(mut ready) = monitor.readable().await
    {
        return ready.clear_ready();
    }
    pending().await
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline.into()).await,
        None => pending().await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_radios_on_the_access_side_are_followed() {
        let link = |ifindex, name: &str, master| Link {
            ifindex,
            name: name.into(),
            master,
            ..Link::default()
        };
        let links = [
            link(1, "access-bridge", None),
            link(2, "other-bridge", None),
            link(3, "cable", Some(1)),
            link(4, "port", Some(1)),
            link(5, "other-port", Some(2)),
            link(6, "radio", None),
            link(7, "backhaul", None),
        ];
        let access = ["access-bridge", "radio"].map(String::from);
        let followed = radios_of(&access, &links, &[4, 5, 6, 7]);
        assert!(followed.values().eq(["port", "radio"]));
    }
}
