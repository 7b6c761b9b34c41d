//! How the controller gives a frame back to the kernel.

use bytemuck::{Pod, Zeroable};

/// The longest frame. `bpf_skb_change_tail` grows a buffer to a little under 16 KiB and no further.
pub const MAX_REINJECTED: usize = 15_872;

/// The one value of `xtr_returning`: the frame that the next run of `xtr_reinject` hands over.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Reinjection {
    /// The interface on which the frame is to seem to arrive.
    pub ifindex: u32,
    pub len: u32,
    pub frame: [u8; MAX_REINJECTED],
}
