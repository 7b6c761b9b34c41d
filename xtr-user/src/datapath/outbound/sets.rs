//! The kernel's locator sets, each built from a plan. Cohorts with the same plan share one.

use std::{collections::HashMap, net::IpAddr, rc::Rc};

use anyhow::Result;
use xtr_common::{Hop, MAX_COPIES, Route, Set, mode};

use super::{next_hops::NextHops, replication_maps::ReplicationMaps};
use crate::{
    control::plane::{ForwardingMode, Plan, Port},
    datapath::{environment::Environment, programs::Programs, slots::Table},
};

/// What a set occupies in the kernel.
#[derive(Default)]
struct Installed {
    slot: u32,
    replication_map: Option<u8>,
    /// It found no slot or no replication map, and is worth building again.
    lacked_room: bool,
}

/// Owns `xtr_sets`. A set never changes while in use: a new one takes its place.
pub struct Sets {
    table: Table<Set>,
    replication_maps: ReplicationMaps,
    /// With the number of cohorts that use each.
    plans: HashMap<Rc<Plan>, (usize, Installed)>,
    /// By slot: the copies that are the controller's to make. Kept until the slot is used again,
    /// since packets that name it may be waiting.
    remainders: HashMap<u32, Vec<IpAddr>>,
}

impl Sets {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        let table = Table::open(programs, "xtr_sets")?;
        // Whatever finds no room points here, and is still delivered.
        table.values.write(
            0,
            Set {
                mode: mode::SLOW,
                ..Set::default()
            },
        );
        Ok(Self {
            table,
            replication_maps: ReplicationMaps::open(programs)?,
            plans: HashMap::new(),
            remainders: HashMap::new(),
        })
    }

    /// Reads a set of an earlier process, and keeps what it occupies from being handed out.
    pub fn inherit(&mut self, slot: u32) -> Set {
        let set = self.table.inherit(slot);
        if set.mode == mode::REPLICATE && set.count > 1 {
            self.replication_maps.inherit(set.fan);
        }
        set
    }

    pub fn release_inherited(&mut self) {
        self.table.slots.release_inherited();
        self.replication_maps.release_inherited();
    }

    pub fn forget_devices(&mut self, gone: &[u32]) {
        self.replication_maps.forget_devices(gone);
    }

    /// What a cohort with this plan points to.
    pub fn route(&self, plan: &Plan) -> Route {
        let slot = self
            .plans
            .get(plan)
            .map_or(0, |(_, installed)| installed.slot);
        let set = self.table.values.read(slot);
        // A window of one RSU goes through its set too, where its packets are numbered.
        let single = set.count == 1 && set.mode == mode::BALANCE;
        Route {
            set: slot,
            hop: if single { set.hops[0] } else { 0 },
            version: set.version,
        }
    }

    pub fn remainder(&self, slot: u32) -> Vec<IpAddr> {
        self.remainders.get(&slot).cloned().unwrap_or_default()
    }

    /// Adds a user of a plan, and builds its set if it is the first.
    pub fn acquire(
        &mut self,
        env: &mut Environment,
        next_hops: &mut NextHops,
        plan: Plan,
    ) -> Rc<Plan> {
        let (plan, (users, installed)) = self.plans.remove_entry(&plan).unwrap_or_else(|| {
            for rloc in plan.mode.rlocs() {
                next_hops.acquire(env, rloc);
            }
            let installed = self.build(env, next_hops, &plan);
            (Rc::new(plan), (0, installed))
        });
        self.plans.insert(plan.clone(), (users + 1, installed));
        plan
    }

    pub fn release(&mut self, next_hops: &mut NextHops, plan: &Plan) {
        match self.plans.get_mut(plan) {
            Some((users, _)) if *users > 1 => *users -= 1,
            _ => {
                if let Some((_, installed)) = self.plans.remove(plan) {
                    self.discard(&installed);
                    for rloc in plan.mode.rlocs() {
                        next_hops.release(rloc);
                    }
                }
            }
        }
    }

    fn discard(&mut self, installed: &Installed) {
        self.table.slots.free(installed.slot);
        if let Some(number) = installed.replication_map {
            self.replication_maps.release(number);
        }
    }

    /// Gives the chosen plans new slots, and says whether there were any. `chosen` is also told
    /// whether the plan lacked room.
    pub fn rebuild(
        &mut self,
        env: &mut Environment,
        next_hops: &NextHops,
        chosen: impl Fn(&Plan, bool) -> bool,
    ) -> bool {
        let plans: Vec<_> = self
            .plans
            .extract_if(|plan, (_, installed)| chosen(plan, installed.lacked_room))
            .collect();
        let any = !plans.is_empty();
        for (plan, (users, old)) in plans {
            let installed = self.build(env, next_hops, &plan);
            self.discard(&old);
            self.plans.insert(plan, (users, installed));
        }
        any
    }

    fn build(&mut self, env: &mut Environment, next_hops: &NextHops, plan: &Plan) -> Installed {
        let mut set = Set {
            version: plan.version,
            tracked: plan.tracked.into(),
            mtu: u16::MAX,
            ..Set::default()
        };
        let mut installed = Installed::default();
        let mut remainder = Vec::new();
        let hop = |rloc| {
            (
                next_hops.slot(rloc),
                env.hops.values.read(next_hops.slot(rloc)),
            )
        };
        let hops: Vec<(u32, Hop)> = match &plan.mode {
            ForwardingMode::Balance(shares) => {
                set.mode = mode::BALANCE;
                for (place, &(_, bound)) in set.bounds.iter_mut().zip(shares) {
                    *place = bound;
                }
                shares
                    .iter()
                    .take(MAX_COPIES)
                    .map(|&(rloc, _)| hop(rloc))
                    .collect()
            }
            ForwardingMode::Replicate(rlocs) => {
                let mut hops = Vec::new();
                for &rloc in rlocs {
                    match hop(rloc) {
                        found @ (1.., _) if hops.len() < MAX_COPIES => hops.push(found),
                        _ => remainder.push(rloc),
                    }
                }
                hops.sort_by_key(|(_, hop)| hop.port);
                // In generic mode the kernel's clones share their bytes, and so cannot differ.
                if hops.len() > 1 && !env.ports.is_generic() {
                    env.ports.expect_copies(&mut env.faults);
                    let devices = hops
                        .iter()
                        .filter_map(|(_, hop)| env.ports.find(Port(hop.port as u8)).ok());
                    installed.replication_map = self
                        .replication_maps
                        .acquire(devices.map(|port| port.ifindex).collect(), &mut env.faults);
                    installed.lacked_room = installed.replication_map.is_none();
                }
                set.mode = if hops.len() == 1 || installed.replication_map.is_some() {
                    mode::REPLICATE
                } else {
                    mode::SLOW
                };
                (set.fan, set.remainder) = (
                    installed.replication_map.unwrap_or(0),
                    (!remainder.is_empty()).into(),
                );
                hops
            }
        };
        set.count = hops.len() as u8;
        set.one_port = hops
            .array_windows()
            .all(|[(_, a), (_, b)]| a.port == b.port)
            .into();
        for (index, (slot, hop)) in hops.iter().enumerate().filter(|(_, (slot, _))| *slot != 0) {
            (set.hops[index], set.ports[index], set.mtu) =
                (*slot as u16, hop.port as u8, set.mtu.min(hop.mtu));
        }
        match self.table.insert(set) {
            Some(slot) if remainder.is_empty() => {
                self.remainders.remove(&slot);
                installed.slot = slot;
            }
            Some(slot) => {
                self.remainders.insert(slot, remainder);
                installed.slot = slot;
            }
            None => {
                env.faults.note(
                    "sets_full",
                    "a locator set takes the slow path; raise `groups` under [xtr.limits]",
                );
                installed.lacked_room = true;
            }
        }
        installed
    }
}
