//! `xtr register`: registers or withdraws one mapping on behalf of others.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, Read, Write},
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, bail, ensure};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::{
    Output,
    client::{Client, Event, describe},
};
use crate::{
    config::{
        peer::{Endpoint, MapServer, read_key_file},
        text,
    },
    control::registrar::{self, Outcome, Registrar, Settings, State},
    geo::Location,
    wire::{Address, Eid, GeoForm, Ids, Lcaf, Locator, Name, Record, Ttl, auth::Form},
};

/// The most bytes that are read from a file with a path, which is far more than a message can hold.
const LONGEST_PATH_FILE: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Such as 10.200.0.7, '[7]10.1.0.0/24', name:am-train or 'geo:50.88,4.47;r=500'
    eid: Eid,
    /// Where to register; repeat it for several
    #[arg(long, short, value_name = "ADDR", required = true)]
    map_server: Vec<Endpoint>,
    /// Holds the site's key
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    /// Which of the site's keys that is
    #[arg(long, value_name = "ID", default_value_t = 0)]
    key_id: u8,
    /// The form of the MAC
    #[arg(long, value_name = "FORM", default_value = "sha256")]
    auth: Form,
    /// A locator, in any text form; repeat it, or use commas, for several
    #[arg(long, value_name = "LOCATOR")]
    rloc: Vec<String>,
    /// A path such as A,B,(X,Y),C or A@0,B@10, or @FILE; repeat it for several
    #[arg(long, value_name = "LIST")]
    rle: Vec<String>,
    /// A name to map to; with --rloc, it labels each locator
    #[arg(long)]
    name: Option<String>,
    /// A point or circle, such as 50.88,4.47 or '50.88,4.47;r=500'; with --rloc, it goes beside each
    #[arg(long, allow_hyphen_values = true)]
    position: Option<String>,
    /// The encoding of positions, for peers that do not read type 17
    #[arg(long, value_name = "FORM", default_value = "type17")]
    geo_form: GeoForm,
    /// Of each locator; the lowest is preferred
    #[arg(long, default_value_t = 1)]
    priority: u8,
    /// Of each locator, among those of equal priority
    #[arg(long, default_value_t = 100)]
    weight: u8,
    /// How long ITRs may cache the mapping and, without --keep-alive, how long the server keeps it
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = humantime::parse_duration)]
    ttl: Duration,
    /// Add to what others have registered for this EID, instead of replacing it
    #[arg(long)]
    merge: bool,
    /// Register again every --interval, and withdraw when interrupted
    #[arg(long)]
    keep_alive: bool,
    /// The time between registers
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = humantime::parse_duration, requires = "keep_alive")]
    interval: Duration,
    /// Remove the mapping; with --merge, only the locators given
    #[arg(long, conflicts_with_all = ["keep_alive", "ttl"])]
    withdraw: bool,
    /// Up to 32 hexadecimal digits [default: derived from the EID and, with --merge, the locators]
    #[arg(long, value_name = "HEX", value_parser = |text: &str| u128::from_str_radix(text.trim_start_matches("0x"), 16))]
    xtr_id: Option<u128>,
    /// Sent with the xTR-ID
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    site_id: u64,
    /// The address of this host to send from
    #[arg(long, value_name = "ADDR")]
    source: Option<IpAddr>,
    /// How long to wait for the servers to confirm
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

/// In a file, lines may stand in for commas, and `#` starts a comment line.
fn read_rle(argument: &str) -> anyhow::Result<Address> {
    let Some(path) = argument.strip_prefix('@') else {
        return Address::parse_rle(argument).context("--rle");
    };
    let read = || -> anyhow::Result<Address> {
        let mut bytes = Vec::new();
        File::open(path)?
            .take(LONGEST_PATH_FILE + 1)
            .read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= LONGEST_PATH_FILE,
            "it is over {LONGEST_PATH_FILE} bytes long"
        );
        let text = text::decode(&bytes)?;
        let lines = text.lines().map(|line| line.trim().trim_end_matches(','));
        let lines: Vec<_> = lines
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
            .collect();
        ensure!(!lines.is_empty(), "it is empty");
        Ok(Address::parse_rle(&lines.join(","))?)
    };
    read().with_context(|| format!("cannot read a path from {path}"))
}

/// Reads one locator, or several with commas between them.
fn read_rlocs(argument: &str) -> anyhow::Result<Vec<Address>> {
    argument.parse().map(|one| vec![one]).or_else(|error| {
        match format!("list({argument})")
            .parse::<Address>()
            .as_ref()
            .map(Address::lcaf)
        {
            Ok(Some(Lcaf::AfiList(several))) if several.len() > 1 => Ok(several.clone()),
            _ => Err(error).context("--rloc"),
        }
    })
}

/// Joins several addresses in an AFI list.
fn together(mut addresses: Vec<Address>) -> Address {
    match addresses.len() {
        1 => addresses.remove(0),
        _ => Lcaf::AfiList(addresses).into(),
    }
}

impl Args {
    fn locators(&self) -> anyhow::Result<Vec<Address>> {
        let mut labels = Vec::<Address>::new();
        if let Some(name) = &self.name {
            labels.push(
                name.strip_prefix("name:")
                    .unwrap_or(name)
                    .parse::<Name>()
                    .context("--name")?
                    .into(),
            );
        }
        if let Some(position) = &self.position {
            labels.push(
                position
                    .strip_prefix("geo:")
                    .unwrap_or(position)
                    .parse::<Location>()
                    .context("--position")?
                    .into(),
            );
        }
        let label =
            |address: Address| together([address].into_iter().chain(labels.clone()).collect());
        let mut locators = Vec::new();
        for argument in &self.rloc {
            locators.extend(read_rlocs(argument)?.into_iter().map(label));
        }
        let mut labelled = !locators.is_empty();
        for argument in &self.rle {
            let mut rle = read_rle(argument)?;
            // A list of one is an RSU's own entry, which is what the labels describe.
            if let Some([entry]) = rle.rle() {
                let mut entry = entry.clone();
                entry.address = label(entry.address);
                (rle, labelled) = (Lcaf::Rle(vec![entry]).into(), true);
            }
            locators.push(rle);
        }
        if !labelled && !labels.is_empty() {
            locators.push(together(labels));
        }
        Ok(locators)
    }

    fn record(&self) -> anyhow::Result<Record> {
        let addresses = self.locators()?;
        ensure!(
            !addresses.is_empty() || (self.withdraw && !self.merge),
            "say what {} maps to, with --rloc, --rle, --name or --position",
            self.eid
        );
        ensure!(
            !self.ttl.is_zero(),
            "a TTL of 0 removes a mapping; say --withdraw for that"
        );
        let multicast = matches!(self.eid.address.lcaf(), Some(Lcaf::Multicast { .. }));
        let locator = |address| {
            let mut locator = Locator {
                priority: self.priority,
                weight: self.weight,
                ..Locator::new(address)
            };
            if multicast {
                (locator.multicast_priority, locator.multicast_weight) =
                    (self.priority, self.weight);
            }
            locator
        };
        let ttl = if self.withdraw {
            Ttl::WITHDRAWN
        } else {
            Ttl::exact(self.ttl)
        };
        let record = Record::new(
            self.eid.clone(),
            ttl,
            addresses.into_iter().map(locator).collect(),
        );
        record.encode()?;
        Ok(record)
    }

    /// A server knows a registrant by its xTR-ID, so a later run for the same entry must have the same.
    /// A merged entry keeps it when its level, name or position changes.
    fn derived_xtr_id(&self, record: &Record) -> anyhow::Result<u128> {
        let mut hash = Sha256::new_with_prefix(record.eid.canonical().encode()?);
        if self.merge {
            let mut plain = record.clone();
            plain.make_plain();
            let locators = if plain.is_negative() {
                &record.locators
            } else {
                &plain.locators
            };
            for address in locators
                .iter()
                .map(|locator| &locator.address)
                .collect::<BTreeSet<_>>()
            {
                hash.update(address.encode()?);
            }
        }
        Ok(hash.finalize()[..16]
            .iter()
            .fold(0, |id, &byte| id << 8 | u128::from(byte)))
    }
}

/// What `--json` prints.
#[derive(Serialize)]
struct Report<'a> {
    eid: &'a Eid,
    /// `registered` or `withdrawn`.
    state: &'static str,
    /// The servers that have confirmed it.
    map_servers: Vec<String>,
    record: &'a Record,
}

/// The conversation with the Map-Servers.
struct Exchange {
    client: Client,
    registrar: Registrar,
    servers: Vec<Endpoint>,
    /// The servers that have confirmed the latest record.
    confirmed: BTreeSet<SocketAddr>,
}

impl Exchange {
    fn apply(&mut self, output: registrar::Output) {
        for (to, error) in self.client.send(output.datagrams) {
            self.registrar.on_send_error(to, &error);
        }
        for outcome in output.outcomes {
            if let Outcome::Registered { server, .. } | Outcome::Withdrawn { server, .. } = outcome
            {
                self.confirmed.insert(server);
            }
        }
    }

    /// Waits for one message or timer, and acts on it. Returns false on a signal.
    fn step(&mut self, deadline: Option<Instant>) -> io::Result<bool> {
        let event = self.client.wait(
            self.registrar
                .next_deadline()
                .into_iter()
                .chain(deadline)
                .min(),
        )?;
        let output = match event {
            Event::Message(from, message, bytes) => {
                self.registrar
                    .on_message(Instant::now(), from, &message, &bytes)
            }
            Event::Timer => Some(self.registrar.on_timer(Instant::now())),
            Event::Stop => return Ok(false),
        };
        self.apply(output.unwrap_or_default());
        Ok(true)
    }

    /// Whether each server has confirmed the record, or has said why it does not.
    fn all_have_answered(&self) -> bool {
        let mut servers = self.registrar.status(Instant::now()).into_iter();
        servers.all(|server| {
            self.confirmed.contains(&server.address.0)
                || server.records.iter().all(|it| it.refusal.is_some())
        })
    }

    /// Sends `record`, waits for every server, and says which of them did not confirm it and why.
    fn submit(
        &mut self,
        record: &Record,
        merge: bool,
        timeout: Duration,
    ) -> io::Result<Vec<String>> {
        self.confirmed.clear();
        let output = self.registrar.set(Instant::now(), record.clone(), merge);
        self.apply(output);
        let deadline = Instant::now() + timeout.min(Duration::from_hours(24));
        while !self.all_have_answered() && Instant::now() < deadline && self.step(Some(deadline))? {
        }
        let status = self.registrar.status(Instant::now()).into_iter();
        let complaint = |status: registrar::ServerStatus| {
            let cause = status
                .last_error
                .unwrap_or_else(|| "no Map-Notify came in time".into());
            format!("{} did not confirm {}: {cause}", status.address, record.eid)
        };
        Ok(status
            .filter(|status| !self.confirmed.contains(&status.address.0))
            .map(complaint)
            .collect())
    }

    /// Says what the servers that confirmed now hold.
    fn report(&self, record: &Record, one_line: bool, out: &mut Output) -> anyhow::Result<()> {
        let servers = self
            .servers
            .iter()
            .filter(|server| self.confirmed.contains(&server.0));
        let servers: Vec<_> = servers.map(Endpoint::to_string).collect();
        let (state, text) = match record.ttl.is_zero() {
            _ if servers.is_empty() => return Ok(()),
            true => (
                "withdrawn",
                format!("{} is withdrawn from {}", record.eid, servers.join(", ")),
            ),
            false => (
                "registered",
                format!(
                    "{} is registered with {}\n{}",
                    record.eid,
                    servers.join(", "),
                    describe(record, "  ")
                ),
            ),
        };
        let report = Report {
            eid: &record.eid,
            state,
            map_servers: servers,
            record,
        };
        match out.json && one_line {
            true => writeln!(out, "{}", serde_json::to_string(&report)?)?,
            false => out.report(&report, &text)?,
        }
        Ok(())
    }

    /// Until a signal, says when a server's registration lapses or comes back.
    fn keep_alive(&mut self, record: &Record, out: &mut Output) -> anyhow::Result<()> {
        loop {
            let before = self.confirmed.clone();
            if !self.step(None)? {
                return Ok(());
            }
            for status in self.registrar.status(Instant::now()) {
                if status.state != State::Registered && self.confirmed.remove(&status.address.0) {
                    let cause = status.last_error.map(|it| format!(" ({it})"));
                    writeln!(
                        io::stderr(),
                        "warning: {} has stopped confirming{}; still trying",
                        status.address,
                        cause.unwrap_or_default()
                    )?;
                }
            }
            if !self.confirmed.is_subset(&before) {
                self.report(record, true, out)?;
            }
        }
    }
}

pub fn run(mut args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut record = args.record()?;
    ensure!(
        (Duration::from_millis(100)..=Duration::from_hours(1)).contains(&args.interval),
        "--interval must be from 100ms to 1h"
    );
    args.map_server.sort();
    args.map_server.dedup();
    let key = read_key_file(&args.key_file)?;
    let server = |&address| MapServer {
        key_id: args.key_id,
        auth: args.auth,
        geo_form: args.geo_form,
        ..MapServer::new(address, key.clone())
    };
    let ids = Ids {
        xtr_id: args
            .xtr_id
            .map_or_else(|| args.derived_xtr_id(&record), Ok)?,
        site_id: args.site_id,
    };
    let settings = Settings {
        period: args.interval,
        use_ttl: !args.keep_alive,
        third_party: true,
        ..Settings::new(args.map_server.iter().map(server).collect(), ids)
    };
    let mut exchange = Exchange {
        client: Client::open(&args.map_server, args.source)?,
        registrar: Registrar::new(settings, SystemTime::now()),
        servers: args.map_server,
        confirmed: BTreeSet::new(),
    };
    let mut complaints = exchange.submit(&record, args.merge, args.timeout)?;
    if args.keep_alive && !exchange.confirmed.is_empty() {
        exchange.client.catch_signals()?;
        exchange.report(&record, true, out)?;
        for complaint in complaints {
            writeln!(io::stderr(), "warning: {complaint}; still trying")?;
        }
        exchange.keep_alive(&record, out)?;
        record.ttl = Ttl::WITHDRAWN;
        complaints = exchange.submit(&record, args.merge, args.timeout)?;
    }
    exchange.report(&record, args.keep_alive, out)?;
    if !complaints.is_empty() {
        bail!(complaints.join("\n"));
    }
    Ok(ExitCode::SUCCESS)
}
