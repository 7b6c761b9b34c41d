//! A readable account of a run. A run repeats exactly, so nothing is recorded until one has failed:
//! it is then run again, with a trace of the time around its first fault.

mod messages;

use std::{
    cell::RefCell,
    collections::BTreeSet,
    fmt::{self, Write},
    io,
    net::IpAddr,
    ops::Range,
    time::Duration,
};

pub use self::messages::{PacketNames, describe_message, is_handover};
use super::{
    host::Signal,
    kernel::parse::{ETH, any_packet},
    traffic::{Numbered, Traffic},
};

/// A focused trace follows this many packets on each side of the one in focus.
const NEIGHBOURS: u32 = 2;

/// What a line of the trace is about, by which a focused trace chooses its lines.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Packet(Numbered),
    /// Something that goes on repeating and changes nothing, such as a solicitation that nobody
    /// hears. A focused trace shows it once for each node until the radio changes.
    Repeated,
    /// RLOC probes and their replies, which a focused trace leaves out.
    Routine,
    Other,
}

#[derive(Default)]
pub struct Trace {
    window: Range<Duration>,
    focus: Option<Numbered>,
    /// The repeated lines that have been shown.
    shown: BTreeSet<String>,
    pub names: PacketNames,
    text: String,
}

impl Trace {
    /// Records what happens in `window`: everything, or what bears on one packet.
    pub fn new(window: Range<Duration>, focus: Option<Numbered>) -> Self {
        Self {
            window,
            focus,
            ..Self::default()
        }
    }

    /// Whether any of the run from now on is recorded.
    pub fn is_pending(&self, now: Duration) -> bool {
        now < self.window.end
    }

    pub fn is_on(&self, now: Duration) -> bool {
        self.window.contains(&now)
    }

    pub fn note(&mut self, now: Duration, who: &str, subject: Subject, what: impl fmt::Display) {
        if !self.is_on(now) {
            return;
        }
        let mut mark = ' ';
        if let Some(focus) = self.focus {
            let wanted = match subject {
                Subject::Packet(packet) => {
                    packet.flow == focus.flow && packet.number.abs_diff(focus.number) <= NEIGHBOURS
                }
                Subject::Repeated => {
                    // Solicitations may differ in their sender's address, and still be the same news.
                    let what = what.to_string();
                    let gist = what.split(" from ").next().unwrap_or_default();
                    self.shown.insert(format!("{who} {gist}"))
                }
                Subject::Routine => false,
                Subject::Other => true,
            };
            if !wanted {
                return;
            }
            if subject == Subject::Packet(focus) {
                mark = '>';
            }
        }
        let seconds = now.as_secs_f64();
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "{mark}{seconds:10.6} {who:9} {what}");
    }

    /// The radio has changed, so what was repeating is news again.
    pub fn radio_changed(&mut self) {
        self.shown.clear();
    }

    /// The trace, with these names in place of their addresses.
    pub fn text<'a>(&self, names: impl Iterator<Item = (IpAddr, &'a str)>) -> String {
        let mut names: Vec<_> = names.map(|(ip, name)| (ip.to_string(), name)).collect();
        names.sort_by_key(|(address, _)| std::cmp::Reverse(address.len()));
        let replace = |text: String, (address, name): (String, &str)| text.replace(&address, name);
        names.into_iter().fold(self.text.clone(), replace)
    }
}

thread_local! {
    /// What the state machines have logged, and the trace has not taken yet.
    static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

struct LogWriter;

impl io::Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.extend(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Keeps what the state machines log during `run`, at every level, for [`take_log`].
pub fn with_log<T>(run: impl FnOnce() -> T) -> T {
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::TRACE)
        .with_target(false)
        .without_time()
        .with_writer(|| LogWriter);
    tracing::subscriber::with_default(subscriber.finish(), run)
}

/// The lines that were logged since the last call.
pub fn take_log() -> String {
    String::from_utf8(LOG.take()).unwrap_or_default()
}

pub fn describe_frame(traffic: &Traffic, frame: &[u8]) -> (Subject, String) {
    if let Some(packet) = frame.get(ETH..).and_then(|ip| traffic.identify(ip)) {
        return (Subject::Packet(packet), packet.to_string());
    }
    let to_all = frame.first().is_some_and(|first| first & 1 != 0);
    let text = match Signal::read(frame) {
        Some(Signal::Solicitation { target, from }) => {
            let kind = if to_all { "broadcast" } else { "unicast" };
            format!("a {kind} solicitation for {target} from {from}")
        }
        Some(Signal::Advertisement { to }) => format!("an answer to the solicitation from {to}"),
        Some(Signal::Query { version, .. }) => format!("an IPv{version} membership query"),
        Some(Signal::Report) => "a membership report".into(),
        None => match any_packet(frame, ETH) {
            Some(ip) => format!(
                "a packet of protocol {} from {} to {}",
                ip.protocol, ip.source, ip.destination
            ),
            None => "a frame that is not IP".into(),
        },
    };
    (Subject::Other, text)
}
