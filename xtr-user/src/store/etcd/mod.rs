//! Rows shared by several Map-Servers. Of two writes to a row, the one with the later stamp stays,
//! in whichever order they reach etcd.

mod failure;
mod gateway;

use std::{
    collections::{HashMap, VecDeque},
    io::BufRead,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use serde_json::{Value, json};

use self::gateway::{Gateway, bytes, list, number, text};
use super::{Backend, FORMAT, check_format, pack, unpack};
use crate::{config::map_server::EtcdSettings, control::map_server::Row};

/// etcd allows 128 operations in a transaction, nested ones included.
const ROWS_PER_TRANSACTION: usize = 100;
/// And 1.5 MiB in a request.
const BYTES_PER_TRANSACTION: usize = 512 << 10;
const ROWS_PER_PAGE: usize = 5000;
/// A watch is opened anew after this many time-outs, since silence may be a partition.
const WATCH_TIMEOUTS: u32 = 2;
const WATCH_RETRY: Duration = Duration::from_millis(250);
/// Own writes whose echo is awaited. Beyond this an echo is applied like another server's write.
const MAX_ECHOES: usize = 100_000;

pub struct Etcd {
    table: Table,
    /// The revision of this server's last write to each row, until the watch has passed it.
    written: HashMap<Vec<u8>, u64>,
    in_order: VecDeque<(u64, Vec<u8>)>,
}

/// The keys under `PREFIX/rows/`, in hexadecimal so that `etcdctl` can list them.
#[derive(Clone)]
struct Table {
    gateway: Gateway,
    prefix: String,
}

type Seen = anyhow::Result<Vec<(u64, Row)>>;

impl Etcd {
    /// `report` gets later changes, from a thread that ends when it returns false.
    pub fn open(
        settings: &EtcdSettings,
        load: &mut dyn FnMut(Row) -> anyhow::Result<()>,
        report: impl Fn(Seen) -> bool + Send + 'static,
    ) -> anyhow::Result<Self> {
        let root = settings.prefix.trim_end_matches('/');
        let mut table = Table {
            gateway: Gateway::new(settings)?,
            prefix: format!("{root}/rows/"),
        };
        let advice = |verdict| {
            format!("etcd's {root:?} {verdict}; it is unchanged, and another prefix starts empty")
        };
        let format = table.format(&format!("{root}/format"))?;
        let format = format.with_context(|| advice("has a damaged format version"))?;
        check_format(format).with_context(|| advice("cannot be used"))?;
        let revision = table.list(|rows| {
            (rows.into_iter().try_for_each(|(_, row)| load(row)))
                .with_context(|| advice("holds a damaged row"))
        })?;
        let watched = table.clone();
        std::thread::Builder::new()
            .name("etcd-watch".into())
            .spawn(move || watched.follow(revision, &report))
            .context("cannot start the thread that watches etcd")?;
        Ok(Self {
            table,
            written: HashMap::new(),
            in_order: VecDeque::new(),
        })
    }

    fn transact(&mut self, rows: &[Row], overtaken: &mut Vec<Row>) -> anyhow::Result<()> {
        let operations: Vec<_> = rows.iter().map(|row| self.table.operation(row)).collect();
        let answer = (self.table.gateway).call("kv/txn", &json!({ "success": operations }))?;
        let revision = number(&answer["header"]["revision"]);
        let outcomes = list(&answer["responses"]);
        if outcomes.len() != rows.len() {
            bail!("etcd did not confirm a write");
        }
        for (row, outcome) in rows.iter().zip(outcomes) {
            let newer = &outcome["response_txn"]["responses"][0]["response_range"]["kvs"];
            overtaken.extend(self.table.rows(newer).into_iter().map(|(_, row)| row));
            self.written.insert(row.key.clone(), revision);
            self.in_order.push_back((revision, row.key.clone()));
        }
        self.forget(0);
        Ok(())
    }

    fn forget(&mut self, before: u64) {
        while let Some((revision, key)) = self.in_order.front() {
            if *revision >= before && self.in_order.len() <= MAX_ECHOES {
                break;
            }
            if self.written.get(key) == Some(revision) {
                self.written.remove(key);
            }
            self.in_order.pop_front();
        }
    }
}

impl Backend for Etcd {
    fn write(&mut self, mut rows: &[Row]) -> anyhow::Result<Vec<Row>> {
        let mut overtaken = Vec::new();
        while !rows.is_empty() {
            let mut size = 0;
            let fit = rows.iter().take(ROWS_PER_TRANSACTION).take_while(|row| {
                size += row.key.len() * 6 + row.value.as_ref().map_or(0, Vec::len);
                size <= BYTES_PER_TRANSACTION
            });
            let (now, later) = rows.split_at(fit.count().max(1));
            self.transact(now, &mut overtaken)?;
            rows = later;
        }
        Ok(overtaken)
    }

    fn news(&mut self, changes: Vec<(u64, Row)>) -> Vec<Row> {
        let reached = changes.last().map_or(0, |(revision, _)| *revision);
        let news = (changes.into_iter())
            .filter(|(revision, row)| self.written.get(&row.key).is_none_or(|own| revision > own))
            .map(|(_, row)| row)
            .collect();
        self.forget(reached);
        news
    }
}

impl Table {
    /// Reads the format version, writing ours if there is none.
    fn format(&mut self, key: &str) -> anyhow::Result<Option<u64>> {
        let key = text(key.as_bytes());
        let ours = text(FORMAT.to_string().as_bytes());
        let read = json!({ "request_range": { "key": key } });
        let request = json!({
            "compare": [{ "key": key, "target": "CREATE", "result": "EQUAL", "create_revision": "0" }],
            "success": [{ "request_put": { "key": key, "value": ours } }, read],
            "failure": [read],
        });
        let answer = self.gateway.call("kv/txn", &request)?;
        let last = list(&answer["responses"]).last().unwrap_or(&Value::Null);
        let found = bytes(&last["response_range"]["kvs"][0]["value"])?;
        Ok(String::from_utf8_lossy(&found).trim().parse().ok())
    }

    /// Reads the row if etcd's is newer, and else writes it. A missing key compares as false.
    fn operation(&self, row: &Row) -> Value {
        let key = text(format!("{}{}", self.prefix, hex::encode(&row.key)).as_bytes());
        let later = text(&pack(row.stamp.saturating_add(1), &[]));
        let change = match &row.value {
            Some(value) => {
                json!({ "request_put": { "key": key, "value": text(&pack(row.stamp, value)) } })
            }
            None => json!({ "request_delete_range": { "key": key } }),
        };
        json!({ "request_txn": {
            "compare": [{ "key": key, "target": "VALUE", "result": "GREATER", "value": later }],
            "success": [{ "request_range": { "key": key } }],
            "failure": [change],
        } })
    }

    /// The first key past the table: '0' follows '/'.
    fn end(&self) -> String {
        text(format!("{}0", &self.prefix[..self.prefix.len() - 1]).as_bytes())
    }

    /// A key-value with its revision; `None`, and a warning, if xtr did not write it.
    fn row(&self, pair: &Value, deleted: bool) -> Option<(u64, Row)> {
        let parse = || {
            let key = bytes(&pair["key"])?;
            let key = hex::decode(key.get(self.prefix.len()..).unwrap_or_default())?;
            if deleted {
                return Ok(Row {
                    key,
                    stamp: 0,
                    value: None,
                });
            }
            unpack(&key, &bytes(&pair["value"])?)
        };
        match parse() {
            Ok(row) => Some((number(&pair["mod_revision"]), row)),
            Err(error) => {
                tracing::warn!(%error, "foreign key in etcd");
                None
            }
        }
    }

    fn rows(&self, pairs: &Value) -> Vec<(u64, Row)> {
        let pairs = list(pairs).iter();
        pairs.filter_map(|pair| self.row(pair, false)).collect()
    }

    /// Passes on the whole table as it was at one revision, and returns that.
    fn list(
        &mut self,
        mut page: impl FnMut(Vec<(u64, Row)>) -> anyhow::Result<()>,
    ) -> anyhow::Result<u64> {
        let (mut from, mut revision) = (self.prefix.clone().into_bytes(), 0);
        loop {
            let request = json!({
                "key": text(&from),
                "range_end": self.end(),
                "limit": ROWS_PER_PAGE,
                "revision": revision.to_string(),
            });
            let answer = self.gateway.call("kv/range", &request)?;
            if revision == 0 {
                revision = number(&answer["header"]["revision"]);
            }
            page(self.rows(&answer["kvs"]))?;
            match list(&answer["kvs"]).last() {
                Some(last) if answer["more"] == true => from = bytes(&last["key"])?,
                _ => return Ok(revision),
            }
            from.push(0);
        }
    }

    fn follow(mut self, mut revision: u64, report: &dyn Fn(Seen) -> bool) {
        let mut failed = false;
        loop {
            let Err(error) = self.watch(&mut revision, report) else {
                failed = false;
                continue;
            };
            // etcd accepts a watch whose token has expired, and then cancels it. That is routine,
            // so it is a fault only if it happens again after a new login.
            let had_token = self.gateway.forget_token();
            if had_token && !std::mem::replace(&mut failed, true) {
                continue;
            }
            if !report(Err(error)) {
                return;
            }
            std::thread::sleep(WATCH_RETRY);
        }
    }

    /// Reports the changes after `revision` for a while.
    fn watch(&mut self, revision: &mut u64, report: &dyn Fn(Seen) -> bool) -> anyhow::Result<()> {
        let pass_on = |rows| report(Ok(rows)).then_some(()).context("stopping");
        let request = json!({ "create_request": {
            "key": text(self.prefix.as_bytes()),
            "range_end": self.end(),
            "start_revision": (*revision + 1).to_string(),
        } });
        let patience = self.gateway.timeout * WATCH_TIMEOUTS;
        let (opened, mut heard) = (Instant::now(), false);
        for line in self.gateway.stream("watch", &request, patience)?.lines() {
            let Ok(line) = line else { break };
            let answer: Value = serde_json::from_str(&line).context("etcd's watch broke off")?;
            let result = &answer["result"];
            let rewound =
                result["created"] == true && number(&result["header"]["revision"]) < *revision;
            if rewound || number(&result["compact_revision"]) > 0 {
                // The history is gone. Rows deleted in the meantime are left to expire.
                *revision = self.list(pass_on)?;
                return Ok(());
            }
            if !result.is_object() || result["canceled"] == true {
                bail!("etcd ended the watch: {}", line.escape_debug());
            }
            let events = list(&result["events"]);
            let rows = (events.iter())
                .filter_map(|event| self.row(&event["kv"], event["type"] == "DELETE"));
            pass_on(rows.collect())?;
            if let Some(last) = events.last() {
                *revision = number(&last["kv"]["mod_revision"]);
            }
            heard = true;
        }
        if !heard || opened.elapsed() < patience / 2 {
            bail!("the connection to etcd broke");
        }
        Ok(())
    }
}
