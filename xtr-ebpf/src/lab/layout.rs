//! The values in the lab's maps. `xtr-user` includes this file too. No type has padding.

/// Vehicles that one radio serves. With two, "more than one hears it" means "all do", so the
/// broadcast needs no filter.
pub const VEHICLES: u32 = 2;
/// RSUs that a vehicle can hear at once.
pub const IN_RANGE: usize = 3;

/// What one vehicle's radio reaches, by the index of each interface.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Reception {
    /// Nothing passes before this time on the monotonic clock.
    pub from_ns: u64,
    pub vehicle: u32,
    /// The first is the one that it is associated with; 0 is none.
    pub rsus: [u32; IN_RANGE],
}

/// Whether a frame for this MAC address is a broadcast, or IP's multicast that stands in for one:
/// to a solicited node, or to a well-known group of the link. A subscribed stream is not.
pub fn is_broadcast(destination: &[u8; 6]) -> bool {
    matches!(
        destination,
        [0xff, ..] | [0x33, 0x33, 0xff, ..] | [0x33, 0x33, 0, 0, 0, _] | [1, 0, 0x5e, 0, 0, _]
    )
}

/// The 8-byte words at the start of a frame that the reflector can check and write.
pub const WORDS: usize = 15;
/// Copies of a packet that the reflector can tell apart.
pub const COPIES: usize = 16;
/// The most frames that one seed becomes.
pub const SEEDS: u32 = 64;

/// What the reflector expects, and the input that it makes of it.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Plan {
    pub expected: [u64; WORDS],
    /// The bits of `expected` that count.
    pub mask: [u64; WORDS],
    pub input: [u64; WORDS],
    pub expected_words: u32,
    pub input_words: u32,
    pub expected_length: u32,
    pub input_length: u32,
    /// If not 0, the input's IPv4 destination takes this many values…
    pub destinations: u32,
    /// …that are `1 << destination_shift` apart.
    pub destination_shift: u32,
    /// Whether the low bits of an output's IPv4 destination say which copy it is. Only copy 0 is
    /// reflected.
    pub replicated: u64,
}

/// One core's run.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Run {
    /// Frames still to reflect.
    pub budget: u64,
    pub started_ns: u64,
    pub ended_ns: u64,
    /// Frames that were not as expected.
    pub wrong: u64,
    pub copies: [u64; COPIES],
}
