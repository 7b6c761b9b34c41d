//! A slow and lossy link, in user space because not every kernel has netem.

use std::{
    collections::BTreeMap,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::{Capture, Datagram, Link, Netns, Veth, sys};

/// Frames in flight; more are lost.
const CAPACITY: usize = 1 << 16;

/// Carries frames between its two ends until it is dropped.
pub struct DelayedLink {
    pub ends: (Link, Link),
    controls: Arc<Controls>,
    thread: Option<JoinHandle<Result<()>>>,
}

#[derive(Default)]
struct Controls {
    loss_percent: AtomicU32,
    stop: AtomicBool,
}

impl DelayedLink {
    /// Like [`veth`](super::veth), but every frame takes `delay`.
    pub fn new(a: &Netns, a_name: &str, b: &Netns, b_name: &str, delay: Duration) -> Result<Self> {
        Self::with_rule(Veth::default(), (a, a_name), (b, b_name), move |_| {
            Some(delay)
        })
    }

    /// `rule` gives the delay of each frame, or `None` to lose it.
    pub(crate) fn with_rule(
        cable: Veth,
        (a, a_name): (&Netns, &str),
        (b, b_name): (&Netns, &str),
        rule: impl FnMut(&[u8]) -> Option<Duration> + Send + 'static,
    ) -> Result<Self> {
        let middle = Netns::new()?;
        middle.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
        let (a_end, a_side) = cable.join(a, a_name, &middle, "a")?;
        let (b_end, b_side) = cable.join(b, b_name, &middle, "b")?;
        let sides = [
            Capture::new(a_side.keep_frames_apart()?)?,
            Capture::new(b_side.keep_frames_apart()?)?,
        ];
        let controls = Arc::new(Controls::default());
        let shared = controls.clone();
        Ok(Self {
            ends: (a_end, b_end),
            controls,
            thread: Some(thread::spawn(move || carry(sides, rule, &shared))),
        })
    }

    /// Loses this share of UDP datagrams, at random. ARP and ND still pass.
    pub fn set_loss_percent(&self, percent: u32) {
        self.controls.loss_percent.store(percent, Relaxed);
    }
}

fn carry(
    mut sides: [Capture; 2],
    mut rule: impl FnMut(&[u8]) -> Option<Duration>,
    controls: &Controls,
) -> Result<()> {
    const IDLE: Duration = Duration::from_millis(20);
    sys::be_punctual();
    // By when they are due, and then in the order in which they came.
    let mut flying: BTreeMap<(Instant, u64), (usize, Vec<u8>)> = BTreeMap::new();
    let mut count = 0;
    while !controls.stop.load(Relaxed) {
        let next = flying.keys().next().map(|(due, _)| *due);
        let sleep = next.map_or(IDLE, |due| due.saturating_duration_since(Instant::now()));
        let mut fds = (sides.each_ref()).map(|side| PollFd::new(side.as_fd(), PollFlags::POLLIN));
        ppoll(&mut fds, Some(sleep.min(IDLE).into()), None).ok();
        for (from, side) in sides.iter_mut().enumerate() {
            while let Some(frame) = side.read()? {
                let lost = Datagram::in_frame(frame).is_some()
                    && rand::random_range(0..100) < controls.loss_percent.load(Relaxed);
                if !lost
                    && flying.len() < CAPACITY
                    && let Some(delay) = rule(frame)
                {
                    count += 1;
                    flying.insert((Instant::now() + delay, count), (1 - from, frame.to_vec()));
                }
            }
        }
        while let Some(first) = flying.first_entry()
            && first.key().0 <= Instant::now()
        {
            let (to, frame) = first.remove();
            // An end that is down loses the frame, as on a cable.
            sides[to].send(&frame).ok();
        }
    }
    Ok(())
}

impl Drop for DelayedLink {
    fn drop(&mut self) {
        self.controls.stop.store(true, Relaxed);
        if let Some(Ok(Err(error))) = self.thread.take().map(JoinHandle::join) {
            eprintln!("the delayed link failed: {error:#}");
        }
    }
}
