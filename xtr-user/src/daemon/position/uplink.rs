//! The registrar and its sockets. None is opened until there is something to send.

use std::{
    future::{pending, poll_fn},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    task::Poll,
    time::{Duration, Instant},
};

use tokio::{io::ReadBuf, net::UdpSocket, time::sleep_until};
use tracing::debug;

use crate::{
    config::position::Position,
    control::registrar::{Output, Registrar, Settings},
    store::SavedClock,
    wire::{Ids, MAX_MESSAGE, Message, Record},
};

/// Registers the position with the Map-Servers.
pub struct Uplink {
    pub registrar: Registrar,
    pub dropped_unexpected: u64,
    settings: Settings,
    /// The time from which the nonces of the next run start.
    clock: SavedClock,
    /// One for IPv4 and one for IPv6.
    sockets: [Option<UdpSocket>; 2],
    buffer: Vec<u8>,
}

/// Waits until `deadline`, or for ever if there is none.
pub async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline.into()).await,
        None => pending().await,
    }
}

fn settings(position: &Position, ids: Ids) -> Settings {
    Settings {
        period: (position.ttl / 3).min(Duration::from_mins(1)),
        // A node that dies cannot withdraw its position, so let it lapse soon.
        use_ttl: true,
        ..Settings::new(position.map_servers.clone(), ids)
    }
}

impl Uplink {
    pub fn new(position: &Position, node_id: u128, state_dir: &Path) -> io::Result<Self> {
        // A Map-Server keeps one registration and one rising nonce for each xTR-ID. Under the
        // node's own, this role and the router would displace each other.
        let settings = settings(
            position,
            Ids {
                xtr_id: node_id ^ 1,
                site_id: 0,
            },
        );
        let clock = SavedClock::for_nonces(state_dir.join("position.clock"))?;
        Ok(Self {
            registrar: Registrar::new(settings.clone(), clock.now()),
            clock,
            dropped_unexpected: 0,
            settings,
            sockets: [None, None],
            buffer: vec![0; MAX_MESSAGE],
        })
    }

    /// Makes these the only records.
    pub async fn register(&mut self, records: Vec<Record>) {
        let merged = records.into_iter().map(|record| (record, true));
        let output = self.registrar.replace_all(Instant::now(), merged);
        self.send(output).await;
    }

    /// A new server never gets an old record, nor an old server a new one: their blur may differ.
    pub async fn reconfigure(&mut self, position: &Position, records: Vec<Record>) {
        let same_servers = position.map_servers == self.settings.servers;
        self.register(if same_servers {
            records.clone()
        } else {
            Vec::new()
        })
        .await;
        self.settings = settings(position, self.settings.ids);
        let output = self
            .registrar
            .reconfigure(Instant::now(), self.settings.clone());
        self.send(output).await;
        self.register(records).await;
    }

    /// Waits for a datagram, or with `None` for the registrar's timer. It may be cancelled.
    pub async fn wait(&mut self) -> Option<(SocketAddr, usize)> {
        let receive = poll_fn(|context| {
            for socket in self.sockets.iter().flatten() {
                let mut buffer = ReadBuf::new(&mut self.buffer);
                if let Poll::Ready(result) = socket.poll_recv_from(context, &mut buffer) {
                    return Poll::Ready(result.ok().map(|from| (from, buffer.filled().len())));
                }
            }
            Poll::Pending
        });
        tokio::select! {
            received = receive => received,
            () = until(self.registrar.next_deadline()) => None,
        }
    }

    /// Acts on what `wait` returned.
    pub async fn handle(&mut self, received: Option<(SocketAddr, usize)>) {
        let now = Instant::now();
        if let (None, Some(wall)) = (received, self.clock.wall_if_ahead()) {
            let output = self.registrar.on_clock_step(now, wall);
            self.send(output).await;
        }
        let output = match received {
            None => Some(self.registrar.on_timer(now)),
            Some((from, length)) => {
                let bytes = &self.buffer[..length];
                let message = Message::decode(bytes).ok();
                message.and_then(|message| self.registrar.on_message(now, from, &message, bytes))
            }
        };
        match output {
            Some(output) => self.send(output).await,
            None => self.dropped_unexpected += 1,
        }
    }

    async fn send(&mut self, output: Output) {
        self.clock.cover(self.registrar.nonce_time());
        for (to, payload) in output.datagrams {
            if let Err(error) = self.send_to(to, &payload).await {
                debug!(%to, %error, "cannot register the position");
                self.registrar.on_send_error(to, &error);
            }
        }
    }

    async fn send_to(&mut self, to: SocketAddr, payload: &[u8]) -> io::Result<usize> {
        let (slot, any): (_, IpAddr) = match to {
            SocketAddr::V4(_) => (&mut self.sockets[0], Ipv4Addr::UNSPECIFIED.into()),
            SocketAddr::V6(_) => (&mut self.sockets[1], Ipv6Addr::UNSPECIFIED.into()),
        };
        let socket = match slot {
            Some(socket) => socket,
            None => slot.insert(UdpSocket::bind((any, 0)).await?),
        };
        socket.send_to(payload, to).await
    }
}
