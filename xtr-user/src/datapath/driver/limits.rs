//! The limits that particular drivers put on native XDP, and that the kernel does not advertise.

use std::fmt;

use aya::util::KernelVersion;

use super::ethtool;

/// A frame with XDP's headroom and tail fits a 4 KiB page up to this MTU.
pub const ONE_PAGE_MTU: u32 = 3498;

/// Drivers that refuse a program above an MTU, unless they have multi-buffer XDP. The three that start
/// with `st_` are stmmac.
const MTU_LIMITS: [(&str, u32); 6] = [
    ("igc", 1500),
    ("st_gmac", 1500),
    ("st_mac100", 1500),
    ("st_xgmac", 1500),
    ("igb", 3046),
    ("ena", ONE_PAGE_MTU),
];
const MLX5: &str = "mlx5_core";

/// The first kernel on which the ingress program may move headers into an empty first buffer. Before
/// it, mlx5 takes that buffer to be still empty when a frame is passed on, and would corrupt the frame.
pub const PULLS_HEADERS_SINCE: (u8, u8) = (6, 18);

/// Whether the running kernel is [`PULLS_HEADERS_SINCE`] or later.
pub fn may_pull_headers() -> bool {
    let (major, minor) = PULLS_HEADERS_SINCE;
    KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(major, minor, 0))
}

/// The settings of a network card on which its driver's limits depend.
#[derive(Clone, Debug, Default)]
pub struct Card {
    pub driver: String,
    pub mtu: u32,
    /// Whether the kernel says that the driver has multi-buffer XDP.
    pub multi_buffer: bool,
    pub queues: ethtool::Queues,
    /// Whether it is an mlx5 with `rx_striding_rq` on, as it is by default.
    pub striding_queue: bool,
}

/// Why a card cannot run the ingress program natively as it is set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// The driver refuses a program above this MTU.
    Mtu(u32),
    /// The driver needs a spare queue for each one in use, so it allows only this many.
    Queues(u32),
    /// The driver leaves the first buffer of each frame empty, and the kernel is too old to fill it.
    EmptyFirstBuffer,
}

impl Card {
    pub fn read(name: &str, ifindex: u32, mtu: u32) -> Self {
        let driver = ethtool::driver(name).unwrap_or_else(|| "unknown".into());
        Self {
            striding_queue: driver == MLX5 && ethtool::has_private_flag(name, "rx_striding_rq"),
            driver,
            mtu,
            multi_buffer: super::features(ifindex).is_some_and(|it| it.multi_buffer),
            queues: ethtool::queues(name),
        }
    }

    /// The largest MTU at which the driver runs a program, if it has a limit of its own.
    pub fn largest_mtu(&self) -> Option<u32> {
        let (_, mtu) = MTU_LIMITS.iter().find(|(name, _)| *name == self.driver)?;
        (!self.multi_buffer).then_some(*mtu)
    }

    /// Whether frames reach a program with nothing in their first buffer.
    pub fn leaves_first_buffer_empty(&self) -> bool {
        self.striding_queue && self.mtu > ONE_PAGE_MTU
    }

    /// Every limit that the card is beyond. `pulls_headers` is [`may_pull_headers`] for its kernel.
    pub fn exceeded_limits(&self, pulls_headers: bool) -> Vec<Limit> {
        let half = self.queues.most / 2;
        let limits = [
            self.largest_mtu()
                .filter(|&most| self.mtu > most)
                .map(Limit::Mtu),
            (self.driver == "ena" && self.queues.in_use > half).then_some(Limit::Queues(half)),
            (self.leaves_first_buffer_empty() && !pulls_headers).then_some(Limit::EmptyFirstBuffer),
        ];
        limits.into_iter().flatten().collect()
    }
}

/// Completes a sentence whose subject is the driver.
impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (major, minor) = PULLS_HEADERS_SINCE;
        match self {
            Self::Mtu(most) => write!(f, "refuses native XDP above an MTU of {most}"),
            Self::Queues(most) => write!(
                f,
                "needs half its queues free for native XDP, so at most {most} may be in use"
            ),
            Self::EmptyFirstBuffer => write!(
                f,
                "puts no headers where XDP reads them while its striding queue is on and the MTU is above \
                 {ONE_PAGE_MTU}, and xtr can move them there only from Linux {major}.{minor} on"
            ),
        }
    }
}
