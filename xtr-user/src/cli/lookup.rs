//! Looking EIDs up and watching them, for `lig` and `inside`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    net::IpAddr,
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

use anyhow::bail;

use super::client::{Client, Event};
use crate::{
    config::peer::{Endpoint, read_key_file},
    control::resolver::{self, Outcome, Resolver, Settings},
    wire::{Eid, GeoForm, Ids, Record},
};

/// How often a watched EID is asked for, without a subscription and with one.
const POLL: Duration = Duration::from_secs(1);
const REFRESH: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    /// The Map-Resolver to ask; repeat it for fail-over
    #[arg(long, short, value_name = "ADDR", required = true)]
    resolver: Vec<Endpoint>,
    /// The address of this host to ask from
    #[arg(long, value_name = "ADDR")]
    source: Option<IpAddr>,
    /// How long to keep asking, once a second
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Holds the key with which the Map-Server signs publications
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Holds the secret shared with the resolver; only answers protected by LISP-SEC then count
    #[arg(long, value_name = "FILE")]
    lisp_sec_key_file: Option<PathBuf>,
    /// The ID of that secret
    #[arg(
        long,
        value_name = "ID",
        default_value_t = 0,
        requires = "lisp_sec_key_file"
    )]
    lisp_sec_key_id: u8,
    /// The encoding of a position or channel that is asked for; lispers.net needs type5
    #[arg(long, value_name = "FORM", default_value = "type17")]
    geo_form: GeoForm,
}

/// What is known of an EID that was asked for.
struct Known {
    records: Vec<Record>,
    subscribed: bool,
    ask_again: Option<Instant>,
}

/// A resolver on a socket of its own, and the answers that it has got.
pub struct Session {
    client: Client,
    resolver: Resolver,
    known: BTreeMap<Eid, Known>,
    /// The EIDs whose last lookup got no answer.
    failed: Vec<Eid>,
    send_error: Option<String>,
    warned_of_polling: bool,
    /// Whether a signal has come.
    stopped: bool,
}

/// The most specific record that answers `eid`.
pub fn best<'a>(records: &'a [Record], eid: &Eid) -> Option<&'a Record> {
    let answers = records.iter().filter(|record| record.eid.answers(eid));
    answers.reduce(|best, next| {
        if best.eid.covers(&next.eid) {
            next
        } else {
            best
        }
    })
}

impl Session {
    pub fn open(options: Options, watch: bool) -> anyhow::Result<Self> {
        let key = |path: Option<PathBuf>| path.as_deref().map(read_key_file).transpose();
        let (subscription_key, lisp_sec_key) =
            (key(options.key_file)?, key(options.lisp_sec_key_file)?);
        let client = Client::open(&options.resolver, options.source)?;
        let resolvers: Vec<_> = options.resolver.iter().map(|resolver| resolver.0).collect();
        let ids = Ids {
            xtr_id: rand::random(),
            site_id: 0,
        };
        // The first five requests are a second apart, and the rest two.
        let seconds = options.timeout.as_millis().div_ceil(1000).min(3600) as usize;
        let attempts = seconds.min(5) + seconds.saturating_sub(5).div_ceil(2);
        let settings = Settings {
            reply_port: client.local.port(),
            subscribe: watch,
            geo_form: options.geo_form,
            subscription_key,
            lisp_sec: lisp_sec_key.map(|key| (options.lisp_sec_key_id, key)),
            attempts: attempts.max(resolvers.len()),
            ..Settings::new(resolvers, vec![client.local.ip()], ids, &[])
        };
        Ok(Self {
            resolver: Resolver::new(
                settings,
                Instant::now(),
                SystemTime::now(),
                rand::make_rng(),
            ),
            client,
            known: BTreeMap::new(),
            failed: Vec::new(),
            send_error: None,
            warned_of_polling: false,
            stopped: false,
        })
    }

    pub fn is_protected(&self) -> bool {
        self.resolver.settings().lisp_sec.is_some()
    }

    pub fn is_subscribed(&self, eid: &Eid) -> bool {
        self.known
            .get(&eid.canonical())
            .is_some_and(|known| known.subscribed)
    }

    /// The records for `eid`. Only the first call for it asks; [`Self::wait`] keeps them fresh.
    pub fn get(&mut self, eid: &Eid) -> anyhow::Result<Vec<Record>> {
        let eid = eid.canonical();
        if !self.known.contains_key(&eid) {
            self.failed.clear();
            self.ask(&eid);
        }
        loop {
            if let Some(known) = self.known.get(&eid) {
                return Ok(known.records.clone());
            }
            if self.failed.contains(&eid) {
                bail!(self.silence(&eid));
            }
            self.step(None)?;
        }
    }

    /// Waits until something may have changed. Gives false, having unsubscribed, on a signal.
    pub fn wait(&mut self) -> anyhow::Result<bool> {
        if !self.warned_of_polling && self.known.values().any(|known| !known.subscribed) {
            self.warned_of_polling = true;
            let has_key =
                self.is_protected() || self.resolver.settings().subscription_key.is_some();
            let cause = if !has_key {
                "a subscription needs --key-file"
            } else if self.resolver.counters().subscriptions_unverified > 0 {
                "the server did not confirm the subscription with this key"
            } else {
                "the server offers no subscription to this EID"
            };
            writeln!(io::stderr(), "note: {cause}; asking once a second instead")?;
        }
        self.step(
            self.known
                .values()
                .filter_map(|known| known.ask_again)
                .min(),
        )?;
        let now = Instant::now();
        for eid in std::mem::take(&mut self.failed) {
            if let Some(known) = self.known.get_mut(&eid) {
                known.ask_again = Some(now + REFRESH);
                writeln!(io::stderr(), "warning: {}", self.silence(&eid))?;
            }
        }
        for eid in self.known.keys().cloned().collect::<Vec<_>>() {
            if self.stopped {
                let goodbye = self.resolver.unsubscribe(now, &eid);
                self.apply(goodbye);
            } else if self
                .known
                .get_mut(&eid)
                .is_some_and(|known| known.ask_again.take_if(|at| *at <= now).is_some())
            {
                self.ask(&eid);
            }
        }
        Ok(!self.stopped)
    }

    /// From now on, SIGINT and SIGTERM end [`Self::wait`].
    pub fn catch_signals(&mut self) -> io::Result<()> {
        self.client.catch_signals()
    }

    fn ask(&mut self, eid: &Eid) {
        let output = self.resolver.resolve(Instant::now(), eid, None, false);
        self.apply(output);
    }

    fn step(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let event = self.client.wait(
            self.resolver
                .next_deadline()
                .into_iter()
                .chain(deadline)
                .min(),
        )?;
        let now = Instant::now();
        let output = match event {
            Event::Message(from, message, bytes) => self
                .resolver
                .on_message(now, from, &message, &bytes)
                .unwrap_or_default(),
            Event::Timer => self.resolver.on_timer(now),
            Event::Stop => {
                self.stopped = true;
                return Ok(());
            }
        };
        self.apply(output);
        Ok(())
    }

    fn apply(&mut self, output: resolver::Output) {
        if let Some((to, error)) = self.client.send(output.datagrams).pop() {
            self.send_error = Some(format!("cannot send to {to}: {error}"));
        }
        let now = Instant::now();
        for outcome in output.outcomes {
            match outcome {
                Outcome::Resolved {
                    asked,
                    records,
                    subscribed,
                } => {
                    let half_life = records.iter().map(|record| record.ttl.duration() / 2).min();
                    let wait = half_life
                        .filter(|_| subscribed)
                        .map_or(POLL, |time| time.clamp(POLL, REFRESH));
                    self.known.insert(
                        asked,
                        Known {
                            records,
                            subscribed,
                            ask_again: Some(now + wait),
                        },
                    );
                }
                Outcome::Published { records } => {
                    for (eid, known) in &mut self.known {
                        records
                            .iter()
                            .for_each(|record| known.update(now, eid, record));
                    }
                }
                Outcome::Failed { eid } => self.failed.push(eid),
            }
        }
    }

    /// Says why no usable answer came.
    fn silence(&self, eid: &Eid) -> String {
        let counters = self.resolver.counters();
        let resolvers = self.resolver.settings().resolvers.iter();
        let resolvers: Vec<_> = resolvers
            .map(|&address| Endpoint(address).to_string())
            .collect();
        let cause = match self
            .send_error
            .as_ref()
            .or(self.client.last_malformed.as_ref())
        {
            _ if counters.dropped_not_covering > 0 => "the replies were for other EIDs",
            _ if counters.dropped_lisp_sec > 0 => "the replies did not pass LISP-SEC's checks",
            _ if counters.failed_unsendable > 0 => "the EID is too large for a request",
            Some(error) => error,
            None if self.is_protected() => {
                "check the LISP-SEC key, and that a Map-Resolver listens there"
            }
            None => "check that a Map-Resolver listens there",
        };
        format!(
            "no answer for {eid} from {}; {cause}",
            resolvers.join(" or ")
        )
    }
}

impl Known {
    fn update(&mut self, now: Instant, asked: &Eid, record: &Record) {
        let answers = record.eid.answers(asked);
        if !answers
            && !asked.covers(&record.eid)
            && !self.records.iter().any(|known| known.eid == record.eid)
        {
            return;
        }
        let at = self
            .records
            .iter()
            .position(|known| known.eid == record.eid);
        match at {
            Some(at) if record.ttl.is_zero() => {
                self.records.remove(at);
                // A wider mapping may answer now.
                self.ask_again = Some(now);
            }
            None if record.ttl.is_zero() => {}
            Some(at) => self.records[at] = record.clone(),
            None => {
                self.records
                    .retain(|known| !(answers && known.is_negative()));
                self.records.push(record.clone());
            }
        }
    }
}
