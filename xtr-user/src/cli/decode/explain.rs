//! One message, laid out once for both text and JSON.

use std::{fmt::Display, net::SocketAddr};

use serde::Serialize;
use serde_json::{Map, Value, json};

use super::udp::Ip;
use crate::{
    cli::client::describe,
    wire::{
        Ecm, Ids, MapNotify, MapRequest, Message, Record,
        auth::{self, AuthError, Authentication, Key},
    },
};

#[derive(Default)]
pub struct Explained {
    /// Where the message was seen.
    context: Vec<(&'static str, Value)>,
    kind: &'static str,
    flags: Vec<&'static str>,
    fields: Vec<(&'static str, Value)>,
    /// What stands for some of the fields in text.
    wordings: Vec<(&'static str, String)>,
    records: Vec<Record>,
    inner: Option<Box<Self>>,
    error: Option<String>,
    bad_mac: bool,
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

impl Explained {
    pub fn new(kind: &'static str) -> Self {
        Self {
            kind,
            ..Self::default()
        }
    }

    pub fn broken(error: impl Display) -> Self {
        Self {
            error: Some(error.to_string()),
            ..Self::new("broken")
        }
    }

    /// Left out if it is `None` or an empty list. Its text must be safe to print.
    pub fn field(mut self, name: &'static str, value: impl Serialize) -> Self {
        let value = json!(value);
        if !value.is_null() && value != json!([]) {
            self.fields.push((name, value));
        }
        self
    }

    /// A field with a structure in JSON, and one line in text.
    pub fn worded(mut self, name: &'static str, value: Option<impl Serialize + Display>) -> Self {
        self.wordings
            .extend(value.iter().map(|value| (name, value.to_string())));
        self.field(name, value)
    }

    /// Marks a message that could be read and is wrong all the same.
    pub fn fault(mut self, error: Option<impl Display>) -> Self {
        self.error = self.error.or(error.map(|error| error.to_string()));
        self
    }

    fn flags<const N: usize>(mut self, flags: [(bool, &'static str); N]) -> Self {
        self.flags
            .extend(flags.iter().filter(|(set, _)| *set).map(|(_, name)| name));
        self
    }

    pub fn between(mut self, source: SocketAddr, destination: SocketAddr) -> Self {
        self.context.extend([
            ("source", json!(source)),
            ("destination", json!(destination)),
        ]);
        self
    }

    pub fn at(mut self, frame: u64, time: Option<String>) -> Self {
        self.context
            .splice(..0, [("frame", json!(frame)), ("time", json!(time))]);
        self
    }

    pub fn is_faulty(&self) -> bool {
        self.error.is_some() || self.bad_mac
    }

    pub fn or_error(mut self) -> anyhow::Result<Self> {
        self.error
            .take()
            .map_or(Ok(self), |error| Err(anyhow::anyhow!(error)))
    }

    pub fn json(&self) -> Value {
        let entries = self.context.iter().chain(&self.fields);
        let mut object: Map<_, _> = entries
            .map(|(name, value)| (name.to_string(), value.clone()))
            .collect();
        object.insert("type".into(), json!(self.kind));
        match &self.error {
            Some(error) => object.extend([("error".into(), json!(error))]),
            None => object.extend([
                ("flags".into(), json!(self.flags)),
                ("records".into(), json!(self.records)),
            ]),
        }
        object.extend(
            self.inner
                .iter()
                .map(|inner| ("inner".into(), inner.json())),
        );
        object.into()
    }

    pub fn text(&self, indent: &str) -> String {
        let mut text = indent.to_owned();
        for (name, value) in self.context.iter().filter(|(_, value)| !value.is_null()) {
            text += &match *name {
                "frame" => format!("frame {value}  "),
                "source" => format!("{} > ", plain(value)),
                _ => format!("{}  ", plain(value)),
            };
        }
        text += self.kind;
        text.extend(self.error.iter().map(|error| format!(": {error}")));
        if !self.flags.is_empty() {
            text += &format!(" ({})", self.flags.join(", "));
        }
        text.push('\n');
        let indent = format!("{indent}  ");
        for (name, value) in &self.fields {
            let wording = self.wordings.iter().find(|(field, _)| field == name);
            let value = wording.map_or_else(|| plain(value), |(_, words)| words.clone());
            text += &format!("{indent}{}: {value}\n", name.replace('_', " "));
        }
        text.extend(self.records.iter().map(|record| describe(record, &indent)));
        text.extend(self.inner.iter().map(|inner| inner.text(&indent)));
        text
    }

    /// In hexadecimal, since JSON's numbers do not hold 64 bits everywhere.
    fn nonce(self, nonce: u64) -> Self {
        self.field("nonce", format!("{nonce:#018x}"))
    }

    fn tail(mut self, ids: Option<Ids>, records: Vec<Record>) -> Self {
        self.records = records;
        self.field("xtr_id", ids.map(|ids| format!("{:032x}", ids.xtr_id)))
            .field("site_id", ids.map(|ids| format!("{:016x}", ids.site_id)))
    }

    fn auth(mut self, auth: Authentication, bytes: &[u8], keys: &[Key]) -> Self {
        let (form, mac) = match auth.form() {
            Err(AuthError::Unauthenticated) => ("none".to_owned(), "absent"),
            Err(error) => (error.to_string(), "unchecked"),
            Ok(form) if keys.is_empty() || bytes.is_empty() => (form.to_string(), "unchecked"),
            Ok(form) if keys.iter().any(|key| auth::verify(bytes, key).is_ok()) => {
                (form.to_string(), "valid")
            }
            Ok(form) => (form.to_string(), "invalid"),
        };
        self.bad_mac = mac == "invalid";
        self.field("key_id", auth.key_id)
            .field("auth", form)
            .field("mac", mac)
    }

    fn request(self, request: MapRequest) -> Self {
        let eids = |subscribe: bool| {
            let queries = request
                .queries
                .iter()
                .filter(|query| query.subscribe || !subscribe);
            queries.map(|query| &query.eid).collect::<Vec<_>>()
        };
        self.flags([
            (request.authoritative, "authoritative"),
            (request.probe, "probe"),
            (request.smr, "smr"),
            (request.pitr, "pitr"),
            (request.smr_invoked, "smr-invoked"),
            (request.local_xtr, "local-xtr"),
            (request.dont_reply, "dont-reply"),
        ])
        .nonce(request.nonce)
        .field("source_eid", &request.source_eid)
        .field("itr_rlocs", &request.itr_rlocs[..])
        .field("eids", eids(false))
        .field("subscribes_to", eids(true))
        .tail(
            request.ids,
            request.record.into_iter().map(|record| *record).collect(),
        )
    }

    fn ecm(mut self, ecm: Ecm) -> Self {
        self.inner = Some(Box::new(
            message(*ecm.message, &[], &[]).between(ecm.source, ecm.destination),
        ));
        self.flags([
            (ecm.security.is_some(), "lisp-sec"),
            (ecm.ddt, "ddt"),
            (ecm.to_etr, "to-etr"),
            (ecm.to_map_server, "to-map-server"),
        ])
        .field("lisp_sec_key_id", ecm.security.map(|auth| auth.key_id))
    }
}

fn message(message: Message, bytes: &[u8], keys: &[Key]) -> Explained {
    let explained = Explained::new(message.name());
    match message {
        Message::MapRequest(request) => explained.request(request),
        Message::MapReply(reply) => explained
            .flags([
                (reply.probe, "probe"),
                (reply.echo_nonce, "echo-nonce"),
                (reply.security.is_some(), "lisp-sec"),
            ])
            .nonce(reply.nonce)
            .tail(None, reply.records),
        Message::MapRegister(register) => explained
            .flags([
                (register.proxy_reply, "proxy-reply"),
                (register.lisp_sec, "lisp-sec"),
                (register.eid_notify, "eid-notify"),
                (register.use_ttl, "use-ttl"),
                (register.merge, "merge"),
                (register.want_notify, "want-notify"),
            ])
            .nonce(register.nonce)
            .auth(register.auth, bytes, keys)
            .tail(register.ids, register.records),
        Message::MapNotify(notify) | Message::MapNotifyAck(notify) => {
            let MapNotify {
                nonce,
                auth,
                records,
                ids,
            } = notify;
            explained
                .nonce(nonce)
                .auth(auth, bytes, keys)
                .tail(ids, records)
        }
        Message::Ecm(ecm) => explained.ecm(ecm),
        Message::Extension { sub_type, body } => explained
            .field("sub_type", sub_type)
            .field("body", hex::encode(body)),
    }
}

pub fn control(payload: &[u8], keys: &[Key]) -> Explained {
    Message::decode(payload)
        .map_or_else(Explained::broken, |decoded| message(decoded, payload, keys))
}

/// RFC 9300 §5.3, RFC 9305 §3 and RFC 8061 §6.
pub fn data(payload: &[u8]) -> Explained {
    let Some((&[flags, a, b, c, d, e, f, g], inner)) = payload.split_first_chunk() else {
        return Explained::broken("cut short in the data header");
    };
    let [nonce, status_bits, echo, versions, instance, gpe] =
        [0x80, 0x40, 0x20, 0x10, 0x08, 0x04].map(|mask| flags & mask != 0);
    let (first, second) = (
        u32::from_be_bytes([0, a, b, c]),
        u32::from_be_bytes([d, e, f, g]),
    );
    let (versions, encrypted) = (versions && !nonce, flags & 3 != 0);
    let explained = Explained::new("Data")
        .flags([
            (nonce && echo, "echo-request"),
            (gpe, "gpe"),
            (encrypted, "encrypted"),
        ])
        .field("nonce", nonce.then(|| format!("{first:#08x}")))
        .field("source_version", versions.then_some(first >> 12))
        .field("destination_version", versions.then_some(first & 0xfff))
        .field("instance", instance.then_some(second >> 8))
        .field(
            "locator_status_bits",
            status_bits.then(|| format!("{:#x}", if instance { g.into() } else { second })),
        )
        .field("next_protocol", gpe.then_some(c));
    match Ip::parse(inner) {
        _ if encrypted || (gpe && !matches!(c, 1 | 2)) => explained,
        None => Explained::broken("the data header is not followed by an IP header"),
        Some(ip) => explained
            .field("inner_source", ip.source)
            .field("inner_destination", ip.destination)
            .field("inner_protocol", ip.protocol)
            .field("inner_length", ip.length),
    }
}
