//! Giving the kernel back a packet that XDP took, and that has turned out not to be overlay traffic.
//!
//! The packet enters as if it had just arrived on its interface, so routing rules, connection
//! tracking, NAT and the forward chain treat it like the later packets that XDP passes.

use anyhow::{Context, Result, ensure};
use aya::{
    TestRun, TestRunOptions,
    maps::{Array, MapData},
};
use bytemuck::Zeroable;
use xtr_common::{MAX_REINJECTED, Reinjection};

use super::{environment::Environment, outbound::Outbound, programs::Programs, shared::Plain};
use crate::{
    control::plane::{Arrival, Origin},
    wire::{
        Mac,
        packet::{self, link},
    },
};

/// The counter of the packets that could not be given back.
pub const NOT_REINJECTED: &str = "not_reinjected";
/// The packets that may wait for a write to the map-cache, which follows at once.
const MAX_DEFERRED: usize = 16_384;
const ETHERNET_HEADER_LEN: usize = 14;

/// Runs `xtr_reinject`.
pub struct Reinjector {
    returning: Array<MapData, Plain<Reinjection>>,
    /// Generic XDP sees a reinjected packet again, so it waits here until XDP would pass it.
    deferred: Vec<Arrival>,
}

impl Reinjector {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        programs.reinject()?.load()?;
        Ok(Self {
            returning: programs.map("xtr_returning")?.try_into()?,
            deferred: Vec::new(),
        })
    }

    pub fn reinject(
        &mut self,
        env: &mut Environment,
        programs: &mut Programs,
        outbound: &Outbound,
        arrival: Arrival,
    ) {
        let would_return = env.ports.is_generic()
            && matches!(arrival.origin, Origin::Access(_))
            && !outbound.is_native(arrival.instance, arrival.packet.destination);
        if !would_return {
            let sent = self.send(env, programs, arrival);
            let explain = |cause| format!("the kernel did not take a packet back: {cause:#}");
            env.faults.check(NOT_REINJECTED, sent.map_err(explain));
        } else if self.deferred.len() < MAX_DEFERRED {
            self.deferred.push(arrival);
        } else {
            let cause = "too many packets wait to go back to the kernel";
            env.faults.note(NOT_REINJECTED, cause);
        }
    }

    /// Call after the map-cache has changed.
    pub fn retry(&mut self, env: &mut Environment, programs: &mut Programs, outbound: &Outbound) {
        for arrival in std::mem::take(&mut self.deferred) {
            self.reinject(env, programs, outbound, arrival);
        }
    }

    /// Drops the packets whose entry has not been written.
    pub fn give_up(&mut self, env: &mut Environment) {
        for _ in std::mem::take(&mut self.deferred) {
            let cause = "the map-cache had no room for a destination that is not an EID; raise `map-cache` under [xtr.limits]";
            env.faults.note(NOT_REINJECTED, cause);
        }
    }

    fn send(&mut self, env: &Environment, programs: &mut Programs, arrival: Arrival) -> Result<()> {
        let (port, sender) = match arrival.origin {
            Origin::Access(from) => (env.ports.find(from.port)?, from.mac),
            // The socket that reassembled it does not tell the interface, so assume the way back.
            Origin::Tunnel { rloc, .. } => {
                let back = env.network.next_hop(rloc).map(|hop| hop.ifindex);
                let underlay = env.ports.all().filter(|port| port.underlay);
                let port = underlay.min_by_key(|port| Some(port.ifindex) != back);
                (port.context("the underlay has gone")?, Mac::default())
            }
            Origin::Gateway => anyhow::bail!("it arrived on no interface"),
        };
        let (whole, mtu) = (arrival.packet, port.mtu as usize);
        let longest = MAX_REINJECTED - ETHERNET_HEADER_LEN;
        // One that is larger than its link was merged by an offload, or reassembled.
        let parts = (whole.len > mtu.min(longest)).then(|| {
            packet::segment(&whole, mtu.min(longest))
                .or_else(|| packet::fragment(&whole, longest).filter(|_| whole.len > longest))
        });
        for part in parts.flatten().unwrap_or_else(|| vec![whole]) {
            let frame = link::frame(port.mac, sender, &part);
            let mut value = Reinjection::zeroed();
            (value.ifindex, value.len) = (port.ifindex, frame.len() as u32);
            let room = value.frame.get_mut(..frame.len());
            room.context("it is too long")?.copy_from_slice(&frame);
            self.returning.set(0, Plain(value), 0)?;
            let run = programs.reinject()?.test_run(TestRunOptions {
                // The program overwrites this.
                data_in: Some(&[0; ETHERNET_HEADER_LEN * 2]),
                ..TestRunOptions::default()
            })?;
            ensure!(run.return_value == 0, "{} is down or busy", port.name);
        }
        Ok(())
    }
}
