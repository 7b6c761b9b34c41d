//! The closed loop around one gateway.
//!
//! ```text
//!   far: seed → access ═╗            ╔═ underlay → reflector ─┐
//!                 ▲     ╚═ gateway ══╝                        │
//!                 └───────────────────────────────────────────┘
//! ```
//!
//! The loop runs in the softirq of the core that seeded it, so the gateway gets real batches.

use std::{thread, time::Duration};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, PerCpuArray, PerCpuValues};
use xtr::lab::{
    Capture, Datagram, Link, Netns, Programs, Veth,
    layout::{COPIES, Plan, Run},
    veth, wait_for,
};

use crate::{
    cores::{cores, pin},
    frames::Frame,
};

pub const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const FAR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
/// Frames in the loop. With their copies they must fit a veth's ring of 256.
const FRAMES: u64 = 50;
const RING_ROOM: u64 = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Access,
    Underlay,
}

/// What goes into the gateway, and what must come out.
#[derive(Clone)]
pub struct Load {
    pub input: (Side, Frame),
    pub output: (Side, Frame),
    pub copies: u64,
    /// How many IPv4 destinations the input visits, and the log of their distance.
    pub spread: (u32, u32),
}

/// A packet of the gateway's own, sent on another core, can take a veth's queue there.
#[derive(Debug, thiserror::Error)]
#[error("the loop moved to a core that has no budget")]
struct Strayed;

pub struct Gateway {
    pub netns: Netns,
    pub access: Link,
    pub underlay: Link,
}

pub struct Rig {
    pub gateway: Gateway,
    pub programs: Programs,
    far_input: Link,
    load: Load,
    /// One for each core.
    seeders: Vec<(usize, Capture)>,
    output: Capture,
}

impl Rig {
    pub fn new(load: Load, core_count: usize) -> Result<Self> {
        let (netns, far) = (Netns::new()?, Netns::new()?);
        far.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
        let cores = &cores()?[..core_count];
        // A veth takes the queue whose number is the core's, modulo the number of queues.
        let queues = cores.last().map_or(1, |&last| last as u32 + 1);
        let cable = |name, mtu| {
            let veth = Veth {
                queues,
                ..Veth::with_mtu(mtu)
            };
            let (near, far) = veth.join(&netns, name, &far, name)?;
            near.set_mac(GATEWAY_MAC)?;
            far.set_mac(FAR_MAC)?;
            anyhow::Ok((near, far))
        };
        let (access, far_access) = cable("access", 1500)?;
        let (underlay, far_underlay) = cable("underlay", 1600)?;
        let far_end = |side| match side {
            Side::Access => &far_access,
            Side::Underlay => &far_underlay,
        };

        let mut programs = Programs::load()?;
        programs.attach("lab_reflect", far_end(load.output.0))?;
        programs.set_port("lab_ports", 0, far_end(load.input.0))?;
        for entry in 0..frames(&load) {
            programs.set_port("lab_fan", entry as u32, far_end(load.input.0))?;
        }
        (programs.map::<Array<_, Plan>>("lab_plan")?).set(0, plan(&load), 0)?;
        let mut seeders = Vec::new();
        for &core in cores {
            let (seeder, fan) = veth(&far, &format!("seed{core}"), &far, &format!("fan{core}"))?;
            programs.attach("lab_fan_out", &fan)?;
            seeders.push((core, Capture::new(&seeder)?));
        }
        Ok(Self {
            gateway: Gateway {
                netns,
                access,
                underlay,
            },
            programs,
            far_input: far_end(load.input.0).clone(),
            output: Capture::new(far_end(load.output.0))?,
            load,
            seeders,
        })
    }

    /// Sends single frames until the gateway gives the right output.
    pub fn warm_up(&mut self) -> Result<()> {
        self.set_budget(0)?;
        let input = Capture::new(&self.far_input)?;
        let mut last = None;
        let right = wait_for("the right frame to come out", || {
            input.send(&self.load.input.1.bytes)?;
            thread::sleep(Duration::from_millis(5));
            let mut frames = self.output.drain()?;
            frames.retain(|frame| is_data(frame));
            let right = frames.iter().filter(|f| self.load.output.1.matches(f));
            let complete = right.count() as u64 == self.load.copies;
            last = frames.pop().or(last.take());
            Ok(complete.then_some(()))
        });
        let expected = hex::encode(&self.load.output.1.bytes);
        right.with_context(|| format!("expected {expected}, last got {:?}", last.map(hex::encode)))
    }

    /// Runs `packets` through the loop on each core, checks the output, and returns the frames that
    /// came out in a second.
    pub fn run(&mut self, packets: u64) -> Result<f64> {
        match self.run_once(packets) {
            Err(error) if error.is::<Strayed>() => self.run_once(packets),
            result => result,
        }
    }

    fn run_once(&mut self, packets: u64) -> Result<f64> {
        self.output.drain()?;
        let runs = self.spend(packets)?;
        let due = frames(&self.load) * self.seeders.len() as u64;
        let first_copy =
            |frame: &[u8]| self.load.copies == 1 || frame[33].is_multiple_of(COPIES as u8);
        let mut back = 0;
        wait_for("the loop's last frames", || {
            for frame in self.output.drain()?.iter().filter(|frame| is_data(frame)) {
                let right = self.load.output.1.matches(frame);
                ensure!(right, "a wrong frame came out: {}", hex::encode(frame));
                back += u64::from(first_copy(frame));
            }
            Ok((back == due).then_some(()))
        })
        .with_context(|| format!("{back} of {due} frames survived the loop"))?;

        let counted = self.runs()?;
        let of_copy = |copy: usize| counted.iter().map(|run| run.copies[copy]).sum::<u64>();
        let copies: Vec<_> = (0..COPIES).map(of_copy).collect();
        let (wanted, unwanted) = copies.split_at(self.load.copies as usize);
        let even = wanted.iter().all(|&n| n == wanted[0]) && unwanted.iter().all(|&n| n == 0);
        ensure!(even, "the RLOCs did not get one copy each: {copies:?}");
        Ok((packets * self.frames_per_packet()) as f64 / seconds(&runs))
    }

    /// Offers about `packets` to a path that has no output, and returns how many a second that was.
    /// After this the rig is no longer a loop.
    pub fn flood(&mut self, packets: u64) -> Result<f64> {
        let seeder = (self.far_input.netns).link(&format!("seed{}", self.seeders[0].0))?;
        self.programs.set_port("lab_fan", 0, &seeder)?;
        let each_turn = frames(&self.load) - 1;
        let turns = packets / each_turn;
        Ok((turns * each_turn) as f64 / seconds(&self.spend(turns)?))
    }

    /// The frames that come out for each packet of the budget.
    pub fn frames_per_packet(&self) -> u64 {
        self.load.copies * self.seeders.len() as u64
    }

    /// Seeds every core, and waits until all have spent their budgets.
    fn spend(&mut self, packets: u64) -> Result<Vec<Run>> {
        self.set_budget(packets)?;
        let seed = &self.load.input.1.bytes;
        let sow = |core: usize, seeder: &Capture| {
            pin(0, core)?;
            seeder.send(seed)
        };
        thread::scope(|scope| {
            let threads: Vec<_> = (self.seeders.iter())
                .map(|(core, seeder)| scope.spawn(move || sow(*core, seeder)))
                .collect();
            (threads.into_iter()).try_for_each(|t| t.join().ok().context("seeding panicked")?)
        })?;
        let mut left = u64::MAX;
        let spent = wait_for("the loop to spend its budget", || {
            // Seldom, because looking takes time from the loop.
            thread::sleep(Duration::from_millis(20));
            let mut runs = self.runs()?;
            let strayed =
                |run: &Run| run.started_ns == 0 && run.copies.iter().any(|&count| count > 0);
            ensure!(
                !runs.iter().any(|run| strayed(run) && run.budget == 0),
                Strayed
            );
            runs.retain(|run| run.started_ns != 0);
            left = runs.iter().map(|run| run.budget).sum();
            Ok((left == 0 && runs.len() == self.seeders.len()).then_some(runs))
        });
        spent.with_context(|| {
            let frames = self.output.drain().unwrap_or_default();
            let stray = frames.iter().find(|frame| is_data(frame)).map(hex::encode);
            format!("the loop stopped with {left} of {packets} packets to go; it left {stray:?}")
        })
    }

    /// Only the seeded cores get a budget.
    fn set_budget(&mut self, budget: u64) -> Result<()> {
        let cores = aya::util::nr_cpus().map_err(|(_, error)| error)?;
        let mut runs = vec![Run::default(); cores];
        for &(core, _) in &self.seeders {
            runs[core].budget = budget;
        }
        let mut map: PerCpuArray<_, Run> = self.programs.map("lab_run")?;
        Ok(map.set(0, PerCpuValues::try_from(runs)?, 0)?)
    }

    fn runs(&mut self) -> Result<Vec<Run>> {
        let map: PerCpuArray<_, Run> = self.programs.map("lab_run")?;
        Ok(map.get(&0, 0)?.to_vec())
    }
}

fn frames(load: &Load) -> u64 {
    FRAMES.min(RING_ROOM / load.copies)
}

fn seconds(runs: &[Run]) -> f64 {
    let start = runs.iter().map(|run| run.started_ns).min().unwrap_or(0);
    let end = runs.iter().map(|run| run.ended_ns).max().unwrap_or(0);
    Duration::from_nanos(end - start).as_secs_f64()
}

/// The gateway's own ARP, ND and LISP control messages come out too.
fn is_data(frame: &[u8]) -> bool {
    Datagram::in_frame(frame).is_some_and(|udp| udp.to.port() != 4342 && udp.from.port() != 4342)
}

fn plan(load: &Load) -> Plan {
    let (expected, mask, expected_words) = load.output.1.words();
    let (input, _, input_words) = load.input.1.words();
    Plan {
        expected,
        mask,
        input,
        expected_words,
        input_words,
        expected_length: load.output.1.bytes.len() as u32,
        input_length: load.input.1.bytes.len() as u32,
        destinations: load.spread.0,
        destination_shift: load.spread.1,
        replicated: (load.copies > 1).into(),
    }
}
