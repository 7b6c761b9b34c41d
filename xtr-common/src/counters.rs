//! What can become of a packet in the kernel.

use bytemuck::{Pod, Zeroable};

/// What the kernel does with a packet that has a given outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Forwarded,
    /// The packet is left to the kernel's own stack.
    Passed,
    /// The packet is handed to the controller.
    Slow,
    Dropped,
    /// This is no fate of a packet, but something that is counted beside it.
    Noted,
}

macro_rules! outcomes {
    ($($class:ident { $($(#[$doc:meta])* $variant:ident $field:ident,)+ })+) => {
        /// What became of a frame. It decides the XDP verdict, and names the counter that rises.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[repr(u32)]
        pub enum Outcome { $($($(#[$doc])* $variant,)+)+ }

        /// The value of `xtr_counters`: a field for each [`Outcome`], so that bpftool prints names.
        #[derive(Clone, Copy, Debug, Pod, Zeroable)]
        #[repr(C)]
        pub struct Counters { $($($field: u64,)+)+ }

        impl Outcome {
            pub const ALL: &[Self] = &[$($(Self::$variant,)+)+];

            #[inline(always)]
            pub const fn class(self) -> Class {
                match self { $($(Self::$variant)|+ => Class::$class,)+ }
            }

            #[cfg(not(target_arch = "bpf"))]
            pub const fn name(self) -> &'static str {
                match self { $($(Self::$variant => stringify!($field),)+)+ }
            }
        }
    };
}

// Add new outcomes at the end only. An upgrade then finds the old counts at the start of `Counters`.
outcomes! {
    Forwarded {
        Encapsulated encapsulated,
        Replicated replicated,
        Decapsulated decapsulated,
        Reencapsulated reencapsulated,
        /// The packet went between two access interfaces of one instance.
        Switched switched,
    }
    Passed {
        NotOurs not_ours,
        /// The source is not an EID of this router.
        ForeignSource foreign_source,
        /// The destination is link-local, broadcast, or inside the site.
        Local local,
        /// The destination is not an EID.
        Native native,
        /// This PETR decapsulated the packet, for the kernel to route.
        Proxied proxied,
    }
    Slow {
        Miss miss,
        /// The controller is to answer with an ICMP unreachable.
        Refused refused,
        TtlExpired ttl_expired,
        /// The packet is larger than the path allows, or was merged by GRO.
        TooBig too_big,
        /// There is no neighbour entry, or the device takes no redirect.
        NoNextHop no_next_hop,
        /// The kernel cannot replicate a multi-buffer frame, or any frame in generic mode.
        CannotClone cannot_clone,
        ToGateway to_gateway,
        /// The roaming EID is not here, or its held packets are still on their way out.
        Held held,
    }
    Dropped {
        Malformed malformed,
        UnsupportedHeader unsupported_header,
        /// The inner destination is not behind this router.
        NotOurEid not_our_eid,
        NegativeMapping negative_mapping,
        /// Congestion was marked on a packet that cannot carry the mark (RFC 6040 §4.2).
        Congestion congestion,
        /// The map versions are stale or impossible (RFC 9302 §6.1 and §7).
        MapVersion map_version,
        NoHeadroom no_headroom,
        NoDevice no_device,
        /// One source sent more misses or errors than its share.
        OverBudget over_budget,
        RingFull ring_full,
        /// A map entry points at an empty slot.
        BrokenEntry broken_entry,
    }
    Noted {
        /// Each encapsulated copy of a replicated packet counts here.
        Copy copies,
        CopyFailed copies_failed,
        EventLost events_lost,
    }
    Slow {
        /// The frame lies in several buffers, and XDP cannot redirect such a frame to its device.
        MultiBuffer multi_buffer,
    }
    Dropped {
        /// The checksum of the outer IPv4 header is wrong.
        BadChecksum bad_checksum,
        /// The kernel refused the redirect of a frame that had been counted as forwarded.
        RedirectRefused redirect_refused,
        /// A driver did not send a frame that had been counted as forwarded.
        DriverDropped driver_dropped,
    }
    Slow {
        /// A station has answered a probe of its radio.
        ProbeAnswer probe_answer,
    }
    Noted {
        /// The controller was too far behind to keep a copy of a packet that was delivered to a station.
        NotKept not_kept,
    }
}

impl Counters {
    /// The counter of the [`Outcome`] with this number.
    #[inline(always)]
    pub fn at(&mut self, index: usize) -> Option<&mut u64> {
        bytemuck::must_cast_mut::<Self, [u64; Outcome::ALL.len()]>(self).get_mut(index)
    }
}
