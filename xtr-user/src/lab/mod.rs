//! Throw-away networks for the demo, the tests and the benchmarks. Nothing here runs another
//! program than `xtr`, and nothing outlives the process that made it.
//!
//! ```text
//! let (host, gateway) = (Netns::new()?, Netns::new()?);
//! let (eth0, access) = veth(&host, "eth0", &gateway, "access")?;
//! eth0.address("10.1.0.2/24")?.route("default", "10.1.0.1")?;
//! access.address("10.1.0.1/24")?;
//! let node = Node::start(&gateway, "[xtr]\n…")?;
//! let tally = UdpFlow::new(&host, &far_host, "10.2.0.2")?.warmed_up()?.run(1000, 2000)?;
//! ```

mod capture;
mod delay;
pub mod journey;
mod link;
mod netns;
mod node;
mod programs;
mod radio;
mod relay;
mod sys;
mod tcp;
mod udp;
mod wait;

pub use capture::{Capture, Datagram};
pub use delay::DelayedLink;
pub use link::{Link, Offload, Veth, veth};
pub use netns::{Netns, Process};
pub use nix::sys::signal::Signal;
pub use node::{Node, binary, keep_files_private};
pub use programs::{Programs, layout};
pub(crate) use radio::RadioTally;
pub use radio::{Conditions, Radio};
pub(crate) use relay::Relay;
pub use tcp::TcpFlow;
pub(crate) use tcp::TcpTally;
pub use udp::{RunningFlow, Tally, UdpFlow};
pub use wait::{PATIENCE, Pace, wait_for, wait_until};
pub(crate) use wait::{carry_on, interrupt};
