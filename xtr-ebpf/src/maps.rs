//! The maps, and safe lookups in them. The loader sets the sizes given as 1.

#![allow(unsafe_code)]

use aya_ebpf::{
    Global,
    bindings::{
        BPF_F_BROADCAST, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_RB_AVAIL_DATA, BPF_RB_RING_SIZE,
    },
    btf_maps::{Array, DevMap, HashMap, LpmTrie, PerCpuArray, RingBuf, lpm_trie::Key},
    helpers::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns},
    macros::btf_map,
};
use bytemuck::{must_cast, must_cast_ref};
use xtr_common::{
    BondPort, Bucket, Channel, Cohort, Counters, Eid4, Eid6, Entry, Event, Hop, Interface, Ipv6,
    MAX_COPIES, Outcome, PORT_PROBES, PORTS, Peer, PortCapabilities, Punt, Route, Set, Settings,
    Shortcut, Station,
};

/// An array that the controller maps into its own memory.
type Shared<T, const N: usize = 1> = Array<T, N, { BPF_F_MMAPABLE as usize }>;
type Hash<K, V, const N: usize = 1> = HashMap<K, V, N, { BPF_F_NO_PREALLOC as usize }>;
/// A ring that carries packets to the controller.
pub type Ring = RingBuf<Punt, 4096>;

/// A count that starts again with each `round`.
#[repr(C)]
pub struct RoundCount {
    pub round: u32,
    pub count: u32,
}

/// Room for one whole frame. No driver takes an MTU that needs more.
#[repr(C)]
pub struct Scratch {
    pub bytes: [u8; 16384],
}

macro_rules! maps {
    ($($name:literal $visibility:vis $map:ident: $type:ty;)+) => {
        $(#[btf_map(name = $name)] $visibility static $map: $type = <$type>::new();)+
    };
}

maps! {
    "xtr_settings" SETTINGS: Shared<Settings>;
    "xtr_ifaces" INTERFACES: Shared<Interface, PORTS>;
    "xtr_hosts4" HOSTS4: Hash<Eid4, Entry>;
    "xtr_hosts6" HOSTS6: Hash<Eid6, Entry>;
    "xtr_quick4" QUICK4: Shared<Bucket>;
    "xtr_own_quick4" OWN_QUICK4: Shared<Bucket>;
    "xtr_nets4" NETS4: LpmTrie<Eid4, Entry, 1>;
    "xtr_nets6" NETS6: LpmTrie<Eid6, Entry, 1>;
    "xtr_channels" CHANNELS: Hash<Channel, Entry>;
    "xtr_own_hosts4" OWN_HOSTS4: Hash<Eid4, Entry>;
    "xtr_own_hosts6" OWN_HOSTS6: Hash<Eid6, Entry>;
    "xtr_own_nets4" OWN_NETS4: LpmTrie<Eid4, Entry, 1>;
    "xtr_own_nets6" OWN_NETS6: LpmTrie<Eid6, Entry, 1>;
    "xtr_clients" CLIENTS: LpmTrie<Eid6, Entry, 1>;
    "xtr_groups" COHORTS: Shared<Cohort>;
    "xtr_sets" SETS: Shared<Set>;
    "xtr_hops" HOPS: Shared<Hop>;
    "xtr_stations" STATIONS: Shared<Station>;
    "xtr_peers" PEERS: Hash<Ipv6, Peer>;
    "xtr_ports" DEVICES: DevMap<PORTS>;
    "xtr_port_caps" PORT_CAPABILITIES: Shared<PortCapabilities, PORTS>;
    "xtr_bond_ports" BOND_PORTS: Hash<u32, BondPort, PORTS>;
    "xtr_scratch" SCRATCH: PerCpuArray<Scratch, 1>;
    "xtr_counters" COUNTERS: PerCpuArray<Counters, 1>;
    "xtr_budgets" BUDGETS: PerCpuArray<RoundCount, 256>;
    "xtr_copies" COPIES: PerCpuArray<RoundCount, { PORTS + 1 }>;
    "xtr_numbers" NUMBERS: PerCpuArray<u32, { xtr_common::NUMBER_COUNTERS as usize }>;
    "xtr_events" pub EVENTS: RingBuf<Event, 4096>;
    "xtr_misses" pub MISSES: Ring;
    "xtr_slow" pub SLOW: Ring;
}

macro_rules! fans {
    ($($index:literal $name:literal $map:ident)+) => {
        maps! { $($name $map: DevMap<MAX_COPIES>;)+ }

        const _: () = assert!([$($index),+].len() == xtr_common::FANS);

        /// Sends a copy of the frame to every entry of a fan.
        #[inline(never)]
        pub fn broadcast(fan: u8) -> bool {
            match fan {
                $($index => $map.redirect(0, BPF_F_BROADCAST.into()).is_ok(),)+
                _ => false,
            }
        }
    };
}

#[rustfmt::skip]
fans! {
    0 "xtr_fan0" FAN0 1 "xtr_fan1" FAN1 2 "xtr_fan2" FAN2 3 "xtr_fan3" FAN3
    4 "xtr_fan4" FAN4 5 "xtr_fan5" FAN5 6 "xtr_fan6" FAN6 7 "xtr_fan7" FAN7
    8 "xtr_fan8" FAN8 9 "xtr_fan9" FAN9 10 "xtr_fan10" FAN10 11 "xtr_fan11" FAN11
    12 "xtr_fan12" FAN12 13 "xtr_fan13" FAN13 14 "xtr_fan14" FAN14 15 "xtr_fan15" FAN15
    16 "xtr_fan16" FAN16 17 "xtr_fan17" FAN17 18 "xtr_fan18" FAN18 19 "xtr_fan19" FAN19
    20 "xtr_fan20" FAN20 21 "xtr_fan21" FAN21 22 "xtr_fan22" FAN22 23 "xtr_fan23" FAN23
    24 "xtr_fan24" FAN24 25 "xtr_fan25" FAN25 26 "xtr_fan26" FAN26 27 "xtr_fan27" FAN27
    28 "xtr_fan28" FAN28 29 "xtr_fan29" FAN29 30 "xtr_fan30" FAN30 31 "xtr_fan31" FAN31
}

#[inline(always)]
fn value<T>(pointer: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: a map value outlives the program's run. Other CPUs may write its words meanwhile;
    // every field that is written in place is one word, and any of its values is valid.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

#[inline(always)]
fn longest_match<K>(trie: &LpmTrie<K, Entry, 1>, key: K) -> Option<&'static mut Entry> {
    let key = Key::new(size_of::<K>() as u32 * 8, key);
    // SAFETY: the key has the trie's type. The helper is called directly because aya lends a
    // trie's values only immutably.
    let entry = unsafe {
        aya_ebpf::helpers::bpf_map_lookup_elem(
            core::ptr::from_ref(trie).cast_mut().cast(),
            (&raw const key).cast(),
        )
    };
    value((!entry.is_null()).then_some(entry.cast()))
}

macro_rules! eid_lookups {
    ($($lookup:ident($key:ty) $hosts:ident $nets:ident;)+) => {$(
        #[inline(always)]
        pub fn $lookup(key: $key) -> Option<&'static mut Entry> {
            value($hosts.get_ptr_mut(key)).or_else(|| longest_match(&$nets, key))
        }
    )+};
}

eid_lookups! {
    remote4(Eid4) HOSTS4 NETS4;
    remote6(Eid6) HOSTS6 NETS6;
    local4(Eid4) OWN_HOSTS4 OWN_NETS4;
    local6(Eid6) OWN_HOSTS6 OWN_NETS6;
}

/// The sizes of the two tables of shortcuts, set by the loader.
#[unsafe(no_mangle)]
static XTR_BUCKETS: Global<u32> = Global::new(1);
#[unsafe(no_mangle)]
static XTR_OWN_BUCKETS: Global<u32> = Global::new(1);

/// Looks for an IPv4 host's entry in a table of shortcuts, which is quicker than the hash.
#[inline(always)]
fn shortcut(table: &Shared<Bucket>, buckets: u32, key: Eid4) -> Option<Entry> {
    if key.instance != 0 {
        return None;
    }
    let bucket = table.get(Bucket::index(key.address, buckets))?;
    let wanted: u32 = must_cast(key.address);
    let mut all = must_cast_ref::<_, [u64; 4]>(bucket)
        .iter()
        .map(|place| must_cast::<_, Shortcut>(read_once(place)));
    let entry = all
        .find(|found| must_cast::<_, u32>(found.address) == wanted)?
        .entry;
    (entry != 0).then_some(Entry {
        kind: (entry >> 24) as u16,
        watched: 0,
        target: entry & 0xff_ffff,
    })
}

#[inline(always)]
pub fn remote_shortcut(key: Eid4) -> Option<Entry> {
    shortcut(&QUICK4, XTR_BUCKETS.load(), key)
}

#[inline(always)]
pub fn local_shortcut(key: Eid4) -> Option<Entry> {
    shortcut(&OWN_QUICK4, XTR_OWN_BUCKETS.load(), key)
}

macro_rules! array_lookups {
    ($($lookup:ident $map:ident $value:ty;)+) => {$(
        #[inline(always)]
        pub fn $lookup(index: u32) -> Option<&'static mut $value> {
            value($map.get_ptr_mut(index))
        }
    )+};
}

array_lookups! {
    cohort COHORTS Cohort;
    set SETS Set;
    hop HOPS Hop;
    station STATIONS Station;
    budget BUDGETS RoundCount;
    last_number NUMBERS u32;
    copies COPIES RoundCount;
    scratch SCRATCH Scratch;
}

/// Reads a cohort's route in one load, since the controller may be replacing it.
#[inline(always)]
pub fn route(cohort: &Cohort) -> Route {
    must_cast(read_once(must_cast_ref::<_, u64>(&cohort.route)))
}

#[inline(always)]
pub fn channel(key: &Channel) -> Option<&'static mut Entry> {
    value(CHANNELS.get_ptr_mut(key))
}

#[inline(always)]
pub fn peer(rloc: &Ipv6) -> Option<&'static mut Peer> {
    value(PEERS.get_ptr_mut(rloc))
}

/// Whether a source may leave the overlay through this PETR.
#[inline(always)]
pub fn is_client(source: Eid6) -> bool {
    longest_match(&CLIENTS, source).is_some()
}

#[inline(always)]
pub fn settings() -> Option<&'static Settings> {
    SETTINGS.get(0)
}

#[inline(always)]
pub fn bond_port(ifindex: u32) -> Option<&'static mut BondPort> {
    value(BOND_PORTS.get_ptr_mut(ifindex))
}

/// Whether a frame that lies in several buffers can be redirected to a port.
#[inline(always)]
pub fn takes_multi_buffer(port: u16) -> bool {
    PORT_CAPABILITIES
        .get(port.into())
        .is_some_and(|capabilities| capabilities.multi_buffer != 0)
}

/// The port and the settings of one of our interfaces.
#[inline(always)]
pub fn interface(ifindex: u32) -> Option<(u8, &'static Interface)> {
    (0..PORT_PROBES as u32).find_map(|probe| {
        let port = ifindex.wrapping_add(probe) as u8;
        INTERFACES
            .get(port.into())
            .filter(|found| found.ifindex == ifindex)
            .map(|found| (port, found))
    })
}

/// Sends the frame out of a port, and gives `outcome` if it will go.
#[inline(always)]
pub fn redirect(port: u16, outcome: Outcome) -> Outcome {
    DEVICES
        .redirect(port.into(), 0)
        .map_or(Outcome::NoDevice, |_| outcome)
}

/// Counts a frame's outcome. The two commonest have code of their own, with a constant index.
#[inline(always)]
pub fn count(outcome: Outcome) {
    match outcome {
        Outcome::Encapsulated => add(Outcome::Encapsulated, 1),
        Outcome::Decapsulated => add(Outcome::Decapsulated, 1),
        // The verifier needs the bounds check that LLVM would leave out.
        other => add_at(read_once(&(other as usize)), 1),
    }
}

#[inline(always)]
pub fn add(outcome: Outcome, count: u64) {
    add_at(outcome as usize, count);
}

#[inline(always)]
fn add_at(index: usize, count: u64) {
    if let Some(counter) = value(COUNTERS.get_ptr_mut(0)).and_then(|counters| counters.at(index)) {
        *counter = counter.wrapping_add(count);
    }
}

/// Reads a value exactly once. That keeps a word that the controller may change from being read
/// twice, and keeps a bounds check that LLVM could prove, and the verifier could not.
#[inline(always)]
pub fn read_once<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid and aligned.
    unsafe { core::ptr::read_volatile(value) }
}

#[inline(always)]
pub fn is_half_full(ring: &Ring) -> bool {
    let query = |what: u32| {
        // SAFETY: the pointer is to a ring buffer map, which the helper only reads.
        unsafe {
            aya_ebpf::helpers::bpf_ringbuf_query(
                core::ptr::from_ref(ring).cast_mut().cast(),
                what.into(),
            )
        }
    };
    query(BPF_RB_AVAIL_DATA) > query(BPF_RB_RING_SIZE) / 2
}

#[inline(always)]
pub fn random() -> u32 {
    // SAFETY: the helper has no arguments.
    unsafe { aya_ebpf::helpers::bpf_get_prandom_u32() }
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no arguments.
    unsafe { bpf_ktime_get_ns() }
}

/// The time at the last tick, which is much cheaper to read.
#[inline(always)]
pub fn coarse_now() -> u64 {
    // SAFETY: the helper has no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}
