//! What can become of a packet in the kernel.

use bytemuck::{Pod, Zeroable};

/// What the kernel does with a packet that has a given outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Forwarded,
    /// Left to the kernel's own stack.
    Passed,
    /// Handed to the controller.
    Slow,
    Dropped,
    /// Counted beside a packet's outcome.
    Noted,
}

macro_rules! outcomes {
    ($($class:ident { $($(#[$doc:meta])* $variant:ident $field:ident,)+ })+) => {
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

outcomes! {
    Forwarded {
        Encapsulated encapsulated,
        Replicated replicated,
        Decapsulated decapsulated,
        Reencapsulated reencapsulated,
        /// Between two access interfaces of one instance.
        Switched switched,
    }
    Passed {
        NotOurs not_ours,
        /// The source is not an EID of this router.
        ForeignSource foreign_source,
        /// Link-local, broadcast, or inside the site.
        Local local,
        /// The destination is not an EID.
        Native native,
        /// Decapsulated as a PETR, for the kernel to route.
        Proxied proxied,
    }
    Slow {
        Miss miss,
        /// To be answered with an ICMP unreachable.
        Refused refused,
        TtlExpired ttl_expired,
        /// Larger than the path allows, or merged by GRO.
        TooBig too_big,
        /// No neighbour entry, or a device that takes no redirect.
        NoNextHop no_next_hop,
        /// Replication of a multi-buffer frame, or in generic mode.
        CannotClone cannot_clone,
        ToGateway to_gateway,
        /// For a roaming EID that is not here, or whose held packets are on their way out.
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
        /// RFC 9302 §7.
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
        /// Encapsulated copies of replicated packets.
        Copy copies,
        CopyFailed copies_failed,
        EventLost events_lost,
    }
}

impl Counters {
    /// The index is an [`Outcome`].
    #[inline(always)]
    pub fn at(&mut self, index: usize) -> Option<&mut u64> {
        bytemuck::must_cast_mut::<Self, [u64; Outcome::ALL.len()]>(self).get_mut(index)
    }
}
