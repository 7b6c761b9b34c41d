//! The lab's XDP programs: a radio for the demo, and a closed loop for the benchmark.

#![no_std]
#![no_main]
// All of this is the kernel boundary.
#![allow(unsafe_code)]

mod layout;
mod radio;
mod reflect;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}
