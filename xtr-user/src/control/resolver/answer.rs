//! What the records of an answer mean, and how a Map-Notify is acknowledged.

use std::net::SocketAddr;

use super::outcome::Output;
use crate::wire::{Eid, MapNotify, Message, NegativeAction, Record, auth::Key};

/// Whether this is how a server refuses a subscription (RFC 9437 §5).
pub(super) fn is_denial(records: &[Record]) -> bool {
    use NegativeAction::{AuthFailure, PolicyDenied};
    matches!(records, [only] if only.is_negative() && matches!(only.action, PolicyDenied | AuthFailure))
}

/// Whether this is how a server says that it has given a subscription up (RFC 9437 §5).
pub(super) fn is_cancellation(records: &[Record]) -> bool {
    is_denial(records) && records[0].action == NegativeAction::AuthFailure
}

pub(super) fn canonical(mut record: Record) -> Record {
    record.eid = record.eid.canonical();
    record
}

/// The EID of the best match for `asked`, and the records that may be given out: those that answer
/// it, and those inside one that does. `None` if no record answers it.
pub(super) fn select(asked: &Eid, records: Vec<Record>) -> Option<(Eid, Vec<Record>)> {
    let mut records: Vec<_> = records.into_iter().map(canonical).collect();
    let answers: Vec<_> = (records.iter().map(|record| &record.eid))
        .filter(|eid| eid.answers(asked))
        .cloned()
        .collect();
    records.retain(|it| (answers.iter()).any(|eid| *eid == it.eid || eid.covers(&it.eid)));
    let narrower = |best: Eid, eid| if best.covers(&eid) { eid } else { best };
    Some((answers.into_iter().reduce(narrower)?, records))
}

/// Without a key, the acknowledgement has no MAC either.
pub(super) fn acknowledge(
    notify: &MapNotify,
    key: Option<&Key>,
    server: SocketAddr,
    out: &mut Output,
) {
    let ack = match key {
        Some(key) => notify.ack(key),
        None => Message::MapNotifyAck(notify.clone()).encode(),
    };
    if let Ok(ack) = ack {
        out.datagrams.push((server, ack));
    }
}
