//! Where the parts of the server put what is to be sent, stored and counted.

use std::net::{IpAddr, SocketAddr};

use super::{
    counters::{Counter, Counters},
    journal::{Journal, Ticket},
    outbox::Outbox,
    sites::Signer,
};
use crate::wire::{EncodeError, MapNotify, Message, Record, auth::Key as Secret};

/// The buffers are the server's own and are used again, so that an answer allocates nothing here.
pub struct Actions<'a> {
    pub outbox: &'a mut Outbox,
    pub journal: &'a mut Journal,
    pub counters: &'a mut Counters,
}

/// The two ends of a datagram that the server sends.
#[derive(Clone, Copy)]
pub struct Route {
    /// The server's address to send from.
    pub via: IpAddr,
    pub to: SocketAddr,
}

impl Actions<'_> {
    pub fn count(&mut self, counter: Counter) {
        self.counters.add(counter);
    }

    /// Counts a message under `counter`, or as too long if it could not be encoded.
    pub fn count_sent(&mut self, sent: Result<(), EncodeError>, counter: Counter) {
        self.count(sent.map_or(Counter::dropped_too_long, |()| counter));
    }

    /// Sends a Map-Notify that answers no Map-Register.
    pub fn notify(&mut self, route: Route, nonce: u64, signer: &Signer, records: Vec<Record>) {
        let notify = Message::MapNotify(MapNotify {
            nonce,
            auth: signer.auth,
            records,
            ids: None,
        });
        let sent = (self.outbox).signed(route.via, route.to, &notify, &signer.secret);
        self.count_sent(sent, Counter::notifies);
    }

    /// Sends the Map-Notify that acknowledges a Map-Register, once `ticket` is durable.
    pub fn acknowledge(
        &mut self,
        route: Route,
        notify: MapNotify,
        secret: &Secret,
        ticket: Ticket,
    ) {
        let (Route { via, to }, notify) = (route, Message::MapNotify(notify));
        if self.journal.is_durable(ticket) {
            let sent = self.outbox.signed(via, to, &notify, secret);
            return self.count_sent(sent, Counter::registers_acknowledged);
        }
        let Ok(bytes) = notify.encode_signed(secret) else {
            return self.count(Counter::dropped_too_long);
        };
        if !self.journal.hold(ticket, via, to, bytes[..].into()) {
            self.count(Counter::dropped_acknowledgement_queue_full);
        }
    }
}
