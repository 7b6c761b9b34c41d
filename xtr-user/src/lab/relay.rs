//! Lets a browser on the host reach a page inside a namespace.

use std::{
    io,
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

use super::Netns;

/// Connections at once; more are closed.
const CONNECTIONS: usize = 32;
const IDLE: Duration = Duration::from_secs(30);

/// A port on the host's loopback. Dropping it closes the port.
pub struct Relay {
    listener: Arc<TcpListener>,
    pub address: SocketAddr,
}

impl Relay {
    /// Port 0 takes any free port.
    pub fn bind(port: u16) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on port {port}; give --web another port"))?;
        Ok(Self {
            address: listener.local_addr()?,
            listener: Arc::new(listener),
        })
    }

    /// From now on, passes connections to the same address inside `netns`.
    pub fn lead_to(&self, netns: &Netns) {
        let (listener, netns, address) = (self.listener.clone(), netns.clone(), self.address);
        thread::spawn(move || {
            let open = Arc::new(());
            for outside in listener.incoming().map_while(Result::ok) {
                if Arc::strong_count(&open) > CONNECTIONS {
                    continue;
                }
                let Ok(inside) = netns.run(|| Ok(TcpStream::connect(address)?)) else {
                    continue;
                };
                let place = open.clone();
                thread::spawn(move || {
                    thread::scope(|scope| {
                        scope.spawn(|| pour(&outside, &inside));
                        pour(&inside, &outside);
                    });
                    drop(place);
                });
            }
        });
    }
}

fn pour(mut from: &TcpStream, mut to: &TcpStream) {
    // However the copy ends, the other side must hear of it.
    from.set_read_timeout(Some(IDLE)).ok();
    to.set_write_timeout(Some(IDLE)).ok();
    io::copy(&mut from, &mut to).ok();
    to.shutdown(Shutdown::Write).ok();
}

impl Drop for Relay {
    fn drop(&mut self) {
        // This makes the thread's accept fail.
        let socket = socket2::SockRef::from(&*self.listener);
        socket.shutdown(Shutdown::Both).ok();
    }
}
