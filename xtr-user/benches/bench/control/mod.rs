//! The Map-Server with a million registrations, beside a bare UDP echo.
//!
//! A real `xtr run` with its default store is stopped while its socket is filled, and then drains
//! it, so that it works in full batches as a saturated server does. The echo drains the same
//! messages with the same calls and answers to the same addresses, on the same core, while the
//! sender reads on another. Rates are per second of CPU time, that of the store included.

mod pauses;
mod traffic;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::socket::{setsockopt, sockopt},
    time::{ClockId, clock_getcpuclockid},
    unistd::Pid,
};
use xtr::{
    daemon::{
        map_server::{batch::Batch, bind},
        role::Topic,
    },
    lab::{Netns, Node, Signal, wait_until},
    wire::CONTROL_PORT,
};

use self::traffic::{Kind, Question, SERVER, Traffic, config};
use crate::{
    Options,
    cores::{beside, pin, pin_threads},
    footprint::resident,
    results::{Results, median},
};

const ECHO: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 101));
/// Messages that wait in a socket at once.
const BURST: usize = 8192;
const ROUNDS: usize = 5;

fn seconds(clock: ClockId) -> Result<f64> {
    Ok(Duration::from(clock.now()?).as_secs_f64())
}

fn collect(batch: &mut Batch, client: &UdpSocket, count: usize) -> Result<Vec<Vec<u8>>> {
    let mut answers = Vec::with_capacity(count);
    wait_until("an answer to every message", || {
        while let Ok(datagrams) = batch.receive(client) {
            answers.extend(datagrams.map(|(_, bytes)| bytes.to_vec()));
        }
        Ok(answers.len() >= count)
    })?;
    Ok(answers)
}

struct Rig {
    node: Node,
    clock: ClockId,
    /// Where the server and the echo run.
    core: usize,
    client: UdpSocket,
    echo: UdpSocket,
    batch: Batch,
    /// Kept between rounds, as the server's is.
    echo_batch: Batch,
    traffic: Traffic,
    /// The cost of the first registrations, for each.
    load_seconds: f64,
    bytes: f64,
}

impl Rig {
    fn new(hosts: u32, hosts_per_router: u32, core: usize) -> Result<Self> {
        eprintln!("  registering {hosts} hosts, {hosts_per_router} to a router");
        let netns = Netns::new()?;
        let node = Node::start(&netns, &config())?;
        let (client, echo) = netns.run(|| Ok((UdpSocket::bind("0.0.0.0:0")?, bind(ECHO)?)))?;
        client.set_nonblocking(true)?;
        setsockopt(&client, sockopt::RcvBufForce, &(16 << 20))?;
        pin_threads(node.pid(), core)?;
        let idle = resident(node.pid())?;
        let mut rig = Self {
            clock: clock_getcpuclockid(Pid::from_raw(node.pid().cast_signed()))?,
            traffic: Traffic::new(hosts, hosts_per_router, client.local_addr()?.port()),
            node,
            core,
            client,
            echo,
            batch: Batch::default(),
            echo_batch: Batch::default(),
            load_seconds: 0.0,
            bytes: 0.0,
        };
        let start = seconds(rig.clock)?;
        for first in (0..hosts).step_by(BURST) {
            let burst = (first..hosts).take(BURST);
            let messages = burst.map(|host| rig.traffic.message(Kind::Register, host));
            let messages = messages.collect::<Result<Vec<_>>>()?;
            rig.serve(Kind::Register, &messages)?;
        }
        rig.load_seconds = (rig.stored()? - start) / f64::from(hosts);
        rig.bytes = (resident(rig.node.pid())? - idle) * 1e6 / f64::from(hosts);
        let held = &rig.node.show(Topic::Status)?["map_server"]["registrations"];
        ensure!(*held == hosts, "{held} of {hosts} are registered");
        Ok(rig)
    }

    /// The server's CPU time, once its store has caught up.
    fn stored(&self) -> Result<f64> {
        let idle = |status: &serde_json::Value| status["map_server"]["store_backlog"] == 0;
        self.node.wait_for(Topic::Status, idle)?;
        seconds(self.clock)
    }

    fn send(&mut self, to: IpAddr, messages: &[Question]) {
        let to = SocketAddr::new(to, CONTROL_PORT);
        let datagrams = messages.iter().map(|message| (to, &message.bytes[..]));
        // A message that is not sent shows as an answer that does not come.
        self.batch.send(&self.client, datagrams, drop);
    }

    /// Has the server answer, checks every answer, and gives their size.
    fn serve(&mut self, kind: Kind, messages: &[Question]) -> Result<usize> {
        self.node.signal(Signal::SIGSTOP)?;
        self.send(SERVER, messages);
        self.node.signal(Signal::SIGCONT)?;
        let answers = collect(&mut self.batch, &self.client, messages.len())?;
        (answers.iter()).try_for_each(|answer| self.traffic.check(kind, answer))?;
        Ok(answers[0].len())
    }

    /// The CPU time of answering each message with its first `size` bytes.
    fn echo(&mut self, messages: &[Question], size: usize) -> Result<f64> {
        self.send(ECHO, messages);
        let (echo, batch) = (&self.echo, &mut self.echo_batch);
        let mut askers = messages.iter().map(|message| message.reply_to);
        let drain = || {
            pin(0, self.core)?;
            let (mut to, mut bytes) = (Vec::new(), Vec::new());
            let start = seconds(ClockId::CLOCK_THREAD_CPUTIME_ID)?;
            loop {
                let Ok(datagrams) = batch.receive(echo) else {
                    break;
                };
                for ((from, payload), asker) in datagrams.zip(&mut askers) {
                    to.push(SocketAddr::new(asker.unwrap_or(from.ip()), from.port()));
                    bytes.extend_from_slice(&payload[..size]);
                }
                batch.send(echo, to.drain(..).zip(bytes.chunks(size)), drop);
                bytes.clear();
            }
            anyhow::Ok(seconds(ClockId::CLOCK_THREAD_CPUTIME_ID)? - start)
        };
        thread::scope(|scope| {
            let echoing = scope.spawn(drain);
            collect(&mut self.batch, &self.client, messages.len())?;
            echoing.join().ok().context("the echo panicked")?
        })
    }

    /// Seconds for each message about a random host, at the server and at the echo, in turns.
    fn round(&mut self, kind: Kind, bursts: usize) -> Result<[f64; 2]> {
        let (start, mut echo) = (self.stored()?, 0.0);
        for _ in 0..bursts {
            let messages = (0..BURST).map(|_| self.traffic.random(kind));
            let messages = messages.collect::<Result<Vec<_>>>()?;
            let size = self.serve(kind, &messages)?;
            echo += self.echo(&messages, size)?;
        }
        Ok([self.stored()? - start, echo].map(|spent| spent / (bursts * BURST) as f64))
    }
}

pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    beside(|core| measure(options, results, core))
}

fn measure(options: &Options, results: &mut Results, core: usize) -> Result<()> {
    let large = options.size(1_000_000, 20_000);
    let small = large / 10;
    let mut rigs = [
        Rig::new(large, 100, core)?,
        Rig::new(small, 100, core)?,
        Rig::new(large, 1, core)?,
    ];
    let sizes = format!("{large} against {small} registrations");
    // A round of registers is long enough to bear its share of the store's writes.
    for (kind, name, bursts, target) in [
        (Kind::Request, "replies", 6, 70.0),
        (Kind::Register, "registers", 16, 40.0),
    ] {
        eprintln!("  {name}");
        let mut rounds = Vec::new();
        for _ in 0..options.size(ROUNDS, 1) {
            let [a, b, c] = rigs
                .each_mut()
                .map(|rig| rig.round(kind, options.size(bursts, 1)));
            rounds.push([a?, b?, c?]);
        }
        let of = |figure: fn(&[[f64; 2]; 3]) -> f64| median(rounds.iter().map(figure).collect());
        results.add(name, of(|[[server, _], ..]| 1e-3 / server), "k/s");
        let echo = of(|[[_, echo], ..]| 1e-3 / echo);
        results.add(format!("{name}: bare echo"), echo, "k/s");
        let share = of(|[[server, echo], ..]| 100.0 * echo / server);
        (results.add(format!("{name} against the echo"), share, "%")).at_least(target);
        let share = of(|[.., [server, echo]]| 100.0 * echo / server);
        (results.add(format!("{name}, a router for each EID"), share, "%")).at_least(target);
        let growth = of(|[large, small, _]| (large[0] / large[1]) / (small[0] / small[1]));
        (results.add(format!("{name}: time, {sizes}"), growth, "×")).at_most(1.25);
    }
    let [main, lesser, single] = rigs.map(|rig| (rig.load_seconds, rig.bytes));
    results.add("first registrations, stored", 1e-3 / main.0, "k/s");
    let growth = main.0 / lesser.0;
    (results.add(format!("first registrations: time, {sizes}"), growth, "×")).at_most(1.25);
    (results.add("memory for a registration", main.1, "bytes")).at_most(400.0);
    (results.add("memory, a router for each EID", single.1, "bytes")).at_most(400.0);
    (results.add(format!("memory, {sizes}"), main.1 / lesser.1, "×")).at_most(1.25);
    pauses::run(large, results)
}
