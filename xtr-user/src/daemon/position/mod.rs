//! The `[position]` role: follows a receiver, tells the other roles, and registers the position.

mod device;
mod gpsd;
mod source;
mod uplink;

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result};
use serde::Serialize;
use tokio::{
    runtime,
    sync::{mpsc, watch},
    time::timeout,
};
use tracing::{info, warn};

use self::{
    source::{Event, Source},
    uplink::{Uplink, until},
};
use super::{
    context::Context,
    role::{Handle, QUEUE, Reporter, Request},
};
use crate::{
    config::{Config, position::Position},
    control::position::Beacon,
    geo::Fix,
    status::{self, Registrations, Status},
};

/// How long a node that stops waits for its withdrawal to be confirmed.
const FAREWELL: Duration = Duration::from_millis(1500);

#[derive(Default, Serialize)]
struct Counters {
    fixes: u64,
    reports_without_fix: u64,
    dropped_garbled: u64,
    dropped_too_long: u64,
    source_errors: u64,
}

struct Role {
    beacon: Beacon,
    source: Option<Source>,
    uplink: Uplink,
    own: watch::Sender<Option<Fix>>,
    connected: bool,
    /// Why the source failed, until it next gives a report.
    last_error: Option<String>,
    counters: Counters,
}

pub(super) fn start(config: &Config, context: &mut Context) -> Result<Handle> {
    let settings = config.position.clone().context("there is no [position]")?;
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let entered = runtime.enter();
    let role = Role {
        source: settings.stream().map(Source::spawn),
        uplink: Uplink::new(&settings, context.xtr_id, &config.node.state_dir)?,
        beacon: Beacon::new(settings),
        own: context.own.clone(),
        connected: false,
        last_error: None,
        counters: Counters::default(),
    };
    drop(entered);
    // The roles that start next find a fixed position in place.
    role.publish(Instant::now());
    let (requests, inbox) = mpsc::channel(QUEUE);
    let thread = thread::Builder::new()
        .name("xtr-position".into())
        .spawn(move || {
            runtime.block_on(role.run(inbox));
            // A lookup of the source's host name may still be under way.
            runtime.shutdown_background();
            Ok(())
        })?;
    Ok(Handle { requests, thread })
}

impl Role {
    async fn run(mut self, mut inbox: mpsc::Receiver<Request>) {
        loop {
            let now = Instant::now();
            self.publish(now);
            if let Some(records) = self.beacon.changed_records(now) {
                self.uplink.register(records).await;
            }
            tokio::select! {
                request = inbox.recv() => match request {
                    Some(Request::Query(query)) => query(&mut self),
                    Some(Request::Reload(config, reply)) => {
                        if let Some(settings) = config.position {
                            self.reload(settings).await;
                        }
                        let _ = reply.send(Ok(()));
                    }
                    // The next process takes the registration over.
                    Some(Request::Stop { keep_forwarding: true }) => return,
                    Some(Request::Stop { .. }) | None => return self.withdraw().await,
                },
                Some(event) = async { self.source.as_mut()?.events.recv().await } => self.on_event(event),
                received = self.uplink.wait() => self.uplink.handle(received).await,
                () = until(self.beacon.next_deadline(now)) => {}
            }
        }
    }

    fn publish(&self, now: Instant) {
        let fix = self.beacon.public(now);
        self.own.send_if_modified(|own| {
            // The log says when, never where.
            match (own.is_some(), fix.is_some()) {
                (false, true) => info!("the position is known"),
                (true, false) => warn!("the position is no longer known"),
                _ => {}
            }
            std::mem::replace(own, fix) != fix
        });
    }

    fn on_event(&mut self, event: Event) {
        match event {
            Event::Connected => self.connected = true,
            Event::Failed(error) => {
                if self.last_error.as_ref() != Some(&error) {
                    warn!(
                        source = self.source_name(),
                        error, "the source of the position failed; trying again"
                    );
                }
                self.connected = false;
                self.last_error = Some(error);
                self.counters.source_errors += 1;
            }
            Event::Reading(reading) => {
                match reading.fix {
                    Some(_) => self.counters.fixes += 1,
                    None => self.counters.reports_without_fix += 1,
                }
                self.last_error = None;
                self.beacon.on_reading(Instant::now(), reading);
            }
            Event::Garbled => self.counters.dropped_garbled += 1,
            Event::TooLong => self.counters.dropped_too_long += 1,
        }
    }

    async fn reload(&mut self, settings: Position) {
        if settings == *self.beacon.settings() {
            return;
        }
        if settings.stream() != self.beacon.settings().stream() {
            self.source = settings.stream().map(Source::spawn);
            (self.connected, self.last_error) = (false, None);
        }
        let records = self.beacon.reconfigure(Instant::now(), settings);
        self.publish(Instant::now());
        self.uplink
            .reconfigure(self.beacon.settings(), records)
            .await;
    }

    async fn withdraw(&mut self) {
        self.uplink.register(Vec::new()).await;
        let confirmed = async {
            while !self.uplink.registrar.is_settled() {
                let received = self.uplink.wait().await;
                self.uplink.handle(received).await;
            }
        };
        if timeout(FAREWELL, confirmed).await.is_err() {
            warn!("a Map-Server did not confirm that the position is withdrawn; it will lapse");
        }
    }

    fn source_name(&self) -> String {
        let Position { gpsd, nmea, .. } = self.beacon.settings();
        let gpsd = gpsd.as_ref().map(|address| format!("gpsd {address}"));
        gpsd.or(nmea.as_ref().map(|path| format!("nmea {path}")))
            .unwrap_or("fixed".into())
    }
}

impl Reporter for Role {
    fn status(&mut self, status: &mut Status) {
        // The status is no sharper than the position that is registered.
        let fix = self.beacon.public(Instant::now());
        status.position = Some(status::Position {
            source: self.source_name(),
            connected: self.source.as_ref().map(|_| self.connected),
            last_error: self.last_error.clone(),
            location: fix.map(|fix| fix.location),
            speed_m_s: (fix.and_then(|fix| fix.speed)).map(|s| (s * 100.0).round() / 100.0),
            course_deg: (fix.and_then(|fix| fix.course)).map(|c| (c * 10.0).round() / 10.0),
            xtr_id_is_shared: self.uplink.registrar.xtr_id_is_shared(),
        });
    }

    fn counters(&mut self, counters: &mut status::Counters) {
        counters.add_fields("position", &self.counters);
        counters.add_fields("position_registrar", self.uplink.registrar.counters());
        let unexpected = self.uplink.dropped_unexpected;
        counters.add("position_registrar", "dropped_unexpected", unexpected);
    }

    fn registrations(&mut self, all: &mut Registrations) {
        all.position_map_servers = Some(self.uplink.registrar.status(Instant::now()));
    }
}
