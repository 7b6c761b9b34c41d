//! A whole network in virtual time, for tests and the benchmark. It joins the real state machines
//! of `control`, configured from TOML, with models of everything around them: the kernel's maps and
//! programs, the underlay, a radio and unmodified hosts. It needs no privileges, and a run repeats
//! exactly from its seed. `docs/simulator.md` says how to use it.
//!
//! Build any network with [`Network`], or describe a vehicle's trip as a [`Journey`].

mod clock;
pub mod datapath;
mod host;
mod journey;
pub mod kernel;
mod network;
mod nodes;
mod radio;
mod trace;
mod traffic;
mod underlay;

pub use self::{
    journey::*,
    network::{HostId, Network, NodeId},
    radio::{Delay, RadioSettings},
    traffic::{Fault, FaultKind, Flow, FlowId, Tally},
    underlay::Link,
};

/// The generator behind every choice. Its algorithm is fixed, so a seed means the same everywhere.
type Rng = rand::rngs::Xoshiro256PlusPlus;

/// A random duration from zero to `most`.
fn up_to(rng: &mut Rng, most: std::time::Duration) -> std::time::Duration {
    match most.as_nanos() as u64 {
        0 => most,
        most => std::time::Duration::from_nanos(rand::RngExt::random_range(rng, 0..=most)),
    }
}
