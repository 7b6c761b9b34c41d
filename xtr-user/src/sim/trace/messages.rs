//! Control messages, each in one line.

use std::collections::BTreeMap;

use super::Subject;
use crate::{
    sim::traffic::Numbered,
    wire::{
        Message, Record,
        handover::{self, Body, GivenUp, Handover, PacketId, Page, Presence},
        packet::{self, Packet, PacketNumber},
    },
};

/// The packet of a flow that each of the RSUs' names for a packet stands for.
#[derive(Default)]
pub struct PacketNames(BTreeMap<PacketId, Numbered>);

impl PacketNames {
    /// Learns the name of the packet in a tunnel, given as its outer IP packet.
    pub fn learn(&mut self, tunnel: &[u8], numbered: Numbered) {
        const UDP_HEADER: usize = 8;
        if let Some(outer) = Packet::parse(tunnel)
            && let Some(lisp) = outer.payload().get(UDP_HEADER..)
            && let Some((header, _, inner)) = packet::split_lisp_header(lisp)
            && let Some(inner) = Packet::parse(inner)
        {
            let number = PacketNumber::new(xtr_common::number_in(header[0]));
            self.0
                .insert(PacketId::of(&inner.with_number(number)), numbered);
        }
    }

    /// Packets in their order, with runs shortened, as in `0:17-23 1:4`.
    fn list(&self, ids: impl Iterator<Item = PacketId>) -> String {
        let packets = Vec::from_iter(ids.map(|id| self.0.get(&id)));
        let follows = |a: &Option<&Numbered>, b: &Option<&Numbered>| {
            (a.zip(*b)).is_some_and(|(a, b)| a.flow == b.flow && a.number + 1 == b.number)
        };
        let runs = packets.chunk_by(follows).map(|run| match run {
            [Some(first), .., Some(last)] => {
                format!("{}:{}-{}", first.flow.0, first.number, last.number)
            }
            [Some(only)] => format!("{}:{}", only.flow.0, only.number),
            _ => "?".into(),
        });
        format!("[{}]", Vec::from_iter(runs).join(" "))
    }
}

fn describe_handover(names: &PacketNames, body: &Body) -> (Subject, String) {
    let around = |what: String, body| {
        let (subject, body) = describe_handover(names, body);
        (subject, format!("{what}: {body}"))
    };
    let text = match body {
        Body::Forward { to, body } => return around(format!("Forward to {to:?}"), body),
        Body::Forwarded { from, body } => return around(format!("Forwarded from {from}"), body),
        Body::Supply { id, .. } => match names.0.get(id) {
            Some(&packet) => return (Subject::Packet(packet), format!("Supply {packet}")),
            None => "Supply".into(),
        },
        Body::Fetch(ids) => format!("Fetch {}", names.list(ids.iter().copied())),
        Body::Page(page) => describe_page(names, page),
        Body::Presence(presence) => describe_presence(presence),
        Body::Read { from, .. } => format!("Read from {from}"),
        Body::ReportAck { in_window } => format!("ReportAck, in the window for {in_window:.0?}"),
        Body::Yield(Some(mark)) => {
            let role = if mark.serving {
                "serving"
            } else {
                "not serving"
            };
            let (silence, ledger) = (mark.silence, mark.ledger);
            format!("Yield, {role}, silent {silence:.0?}, ledger {ledger:?}")
        }
        other => format!("{other:?}"),
    };
    (Subject::Other, text)
}

fn describe_page(names: &PacketNames, page: &Page) -> String {
    let [owed, arrived] = [true, false].map(|owed| {
        let entries = page.entries.iter().filter(|entry| entry.owed == owed);
        names.list(entries.map(|entry| entry.id))
    });
    let Page {
        oldest,
        first,
        end,
        settled_age,
        ..
    } = page;
    let mut text = format!(
        "Page at {first} of {oldest}..{end}, owed {owed}, not owed {arrived}, settled {settled_age:.0?}"
    );
    if page.given_up != GivenUp::default() {
        text += &format!(", {:?}", page.given_up);
    }
    if page.is_last {
        text += ", last";
    }
    text
}

fn describe_presence(presence: &Presence) -> String {
    let state = if presence.is_missing {
        "MISSING"
    } else {
        "here"
    };
    let mut text = format!("Presence, {state}, silent {:.0?}", presence.silence);
    if let Some(age) = presence.settled_age {
        text += &format!(", settled {age:.0?}");
    }
    if presence.ignores_tags {
        text += ", ignores tags";
    }
    text
}

/// Whether a control message is one of xtr's own about a hand-over.
pub fn is_handover(payload: &[u8]) -> bool {
    const EXTENSION: u16 = 0xf000;
    payload.starts_with(&(EXTENSION | handover::SUB_TYPE).to_be_bytes())
}

pub fn describe_message(names: &PacketNames, payload: &[u8]) -> (Subject, String) {
    let records = |name: &str, records: &[Record]| {
        let one = |record: &Record| {
            let locators = record.locators.iter().map(|it| it.address.to_string());
            format!("{} → [{}]", record.eid, Vec::from_iter(locators).join(" "))
        };
        let records = Vec::from_iter(records.iter().map(one)).join(", ");
        format!("{name} {records}")
    };
    let text = match Message::decode(payload) {
        Ok(Message::MapRequest(it)) if it.probe => return (Subject::Routine, "a probe".into()),
        Ok(Message::MapReply(it)) if it.probe => return (Subject::Routine, "a probe reply".into()),
        Ok(Message::MapRequest(it)) if it.smr => "an SMR".into(),
        Ok(Message::MapRequest(_)) => "a Map-Request".into(),
        Ok(Message::Ecm(ecm)) => match ecm.request().and_then(|it| it.queries.first()) {
            Some(query) => format!("a Map-Request for {}", query.eid),
            None => "an encapsulated message".into(),
        },
        Ok(Message::MapReply(it)) => records("a Map-Reply", &it.records),
        Ok(Message::MapRegister(it)) => records("a Map-Register", &it.records),
        Ok(Message::MapNotify(it)) => records("a Map-Notify", &it.records),
        Ok(Message::MapNotifyAck(_)) => "a Map-Notify-Ack".into(),
        Ok(Message::Extension { body, .. }) => match Handover::decode(&body) {
            Some(it) => {
                let (subject, body) = describe_handover(names, &it.body);
                return (
                    subject,
                    format!("{body} [{} {:04x}]", it.eid, it.nonce as u16),
                );
            }
            None => "an unknown extension".into(),
        },
        Err(error) => format!("a malformed message: {error}"),
    };
    (Subject::Other, text)
}
