//! The ideal radio between RSUs and vehicles. It runs on every port, and queues nothing.

use aya_ebpf::{
    bindings::{BPF_F_BROADCAST, BPF_F_NO_PREALLOC, xdp_action::XDP_DROP},
    helpers::{bpf_ktime_get_ns, bpf_redirect},
    macros::{map, xdp},
    maps::{DevMap, HashMap, PerCpuArray},
    programs::XdpContext,
};

use crate::layout::{Reception, VEHICLES, is_broadcast};

/// Without preallocation an update replaces the value whole, so a frame sees the old or the new.
#[map(name = "lab_reception")]
static RECEPTION: HashMap<u32, Reception> = HashMap::with_max_entries(VEHICLES, BPF_F_NO_PREALLOC);

#[map(name = "lab_vehicles")]
static ALL_VEHICLES: DevMap = DevMap::with_max_entries(VEHICLES, 0);

#[map(name = "lab_broadcasts")]
static BROADCASTS: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

fn count_broadcast(ctx: &XdpContext) {
    if ctx.data() + size_of::<[u8; 6]>() > ctx.data_end() {
        return;
    }
    // SAFETY: the frame is long enough to hold its destination address.
    let destination = unsafe { &*(ctx.data() as *const [u8; 6]) };
    if is_broadcast(destination)
        && let Some(count) = BROADCASTS.get_ptr_mut(0)
    {
        // SAFETY: the value is this CPU's own, and XDP is not preempted.
        unsafe { *count += 1 };
    }
}

#[xdp]
fn lab_radio(ctx: XdpContext) -> u32 {
    count_broadcast(&ctx);
    let port = ctx.ingress_ifindex() as u32;
    // SAFETY: the helper takes no argument.
    let now = unsafe { bpf_ktime_get_ns() };
    let mut to = 0;
    for vehicle in 0..VEHICLES {
        // SAFETY: RCU keeps a replaced value alive until this program ends.
        let Some(reception) = (unsafe { RECEPTION.get(vehicle) }) else {
            continue;
        };
        if now < reception.from_ns {
            continue;
        }
        let [associated, second, third] = reception.rsus;
        if port == reception.vehicle {
            to = associated;
        } else if port == associated || port == second || port == third {
            if to != 0 {
                let all = ALL_VEHICLES.redirect(0, BPF_F_BROADCAST.into());
                return all.unwrap_or(XDP_DROP);
            }
            to = reception.vehicle;
        }
    }
    if to == 0 {
        return XDP_DROP;
    }
    // SAFETY: the helper takes no pointer.
    unsafe { bpf_redirect(to, 0) as u32 }
}
