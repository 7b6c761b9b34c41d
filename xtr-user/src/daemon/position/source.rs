//! Reads a receiver's lines, and connects again whenever that ends.

use std::{convert::Infallible, io, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::mpsc,
    task::{self, JoinHandle},
    time::{Instant, sleep, timeout},
};

use super::{device::Device, gpsd};
use crate::{
    config::position::Stream,
    control::position::Reading,
    geo::{Nmea, Sentence},
};

/// A longer line is dropped. gpsd's longest report is shorter.
const LONGEST_LINE: usize = 16 * 1024;
/// How many events may wait for the role.
const EVENTS: usize = 64;
/// A source that is silent for this long is opened afresh: a dead peer does not say so.
const SILENCE: Duration = Duration::from_secs(15);
/// The pause before another try doubles between these.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// What happens on the connection to a receiver.
pub enum Event {
    Connected,
    Failed(String),
    Reading(Reading),
    Garbled,
    TooLong,
}

/// The task that reads a receiver. Dropping this closes the connection.
pub struct Source {
    pub events: mpsc::Receiver<Event>,
    task: JoinHandle<()>,
}

impl Source {
    pub fn spawn(stream: Stream) -> Self {
        let (sender, events) = mpsc::channel(EVENTS);
        let task = tokio::spawn(async move {
            let mut pause = FIRST_PAUSE;
            loop {
                let started = Instant::now();
                let Err(error) = session(&stream, &sender).await;
                if sender
                    .send(Event::Failed(format!("{error:#}")))
                    .await
                    .is_err()
                {
                    return;
                }
                pause = match started.elapsed() > LONGEST_PAUSE {
                    true => FIRST_PAUSE,
                    false => LONGEST_PAUSE.min(pause * 2),
                };
                sleep(pause).await;
            }
        });
        Self { events, task }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.task.abort();
    }
}

enum Connection {
    Tcp(TcpStream),
    Device(Device),
}

impl Connection {
    async fn open(stream: &Stream) -> io::Result<Self> {
        Ok(match stream {
            Stream::Gpsd(address) => {
                let mut socket = TcpStream::connect(address).await?;
                socket.write_all(gpsd::WATCH).await?;
                Self::Tcp(socket)
            }
            Stream::NmeaTcp(address) => Self::Tcp(TcpStream::connect(address).await?),
            Stream::NmeaDevice(path, baud) => Self::Device(Device::open(path, *baud)?),
        })
    }

    async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.read(buffer).await,
            Self::Device(device) => device.read(buffer).await,
        }
    }
}

/// Connects, and passes on what the receiver says until the connection fails.
async fn session(stream: &Stream, events: &mpsc::Sender<Event>) -> Result<Infallible> {
    let opened = timeout(SILENCE, Connection::open(stream)).await;
    let mut connection = opened
        .context("it does not answer")?
        .context("cannot open it")?;
    events.send(Event::Connected).await?;
    let (mut nmea, mut line, mut buffer) = (Nmea::default(), Vec::new(), [0; 4096]);
    loop {
        let read = timeout(SILENCE, connection.read(&mut buffer)).await;
        let count = read
            .ok()
            .with_context(|| format!("it sent nothing for {SILENCE:?}"))??;
        ensure!(count > 0, "it was closed");
        for &byte in &buffer[..count] {
            if !matches!(byte, b'\r' | b'\n') {
                if line.len() == LONGEST_LINE {
                    events.send(Event::TooLong).await?;
                }
                if line.len() <= LONGEST_LINE {
                    line.push(byte);
                }
                continue;
            }
            if (1..=LONGEST_LINE).contains(&line.len())
                && let Some(event) = parse(stream, &mut nmea, &String::from_utf8_lossy(&line))
            {
                events.send(event).await?;
            }
            line.clear();
        }
        // A source that never pauses must not keep the role from answering.
        task::yield_now().await;
    }
}

fn parse(stream: &Stream, nmea: &mut Nmea, line: &str) -> Option<Event> {
    if let Stream::Gpsd(_) = stream {
        return gpsd::read(line)
            .map_or(Some(Event::Garbled), |reading| reading.map(Event::Reading));
    }
    match nmea.read(line) {
        Sentence::Fix(time, fix) => Some(Event::Reading(Reading {
            stamp: time.map(|time| format!("{time:?}")),
            fix: Some(fix),
            ..Reading::default()
        })),
        Sentence::NoFix => Some(Event::Reading(Reading::default())),
        // The wrong baud rate gives noise.
        Sentence::Other if !line.is_ascii() => Some(Event::Garbled),
        Sentence::Garbled => Some(Event::Garbled),
        Sentence::Other => None,
    }
}
