//! Attaches the programs that count what the kernel or a driver drops after a redirect.

use std::{fs, io, os::fd::AsRawFd};

use anyhow::{Context, Result};
use aya::{Ebpf, programs::RawTracePoint};
use socket2::{Domain, Socket, Type};
use xtr_common::DeviceIdentity;

use super::btf::Btf;

const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
/// Each program, and the tracepoint that it runs at.
const TRACEPOINTS: [(&str, &str); 2] = [
    ("xtr_refused", "xdp_redirect_err"),
    ("xtr_unsent", "xdp_devmap_xmit"),
];

/// What those programs need to tell our interfaces from those of other namespaces.
pub fn device_identity() -> Result<DeviceIdentity> {
    let bytes = fs::read(KERNEL_BTF).with_context(|| {
        format!("cannot read {KERNEL_BTF}, which CONFIG_DEBUG_INFO_BTF provides")
    })?;
    let btf = Btf::parse(&bytes).with_context(|| format!("{KERNEL_BTF} is not BTF"))?;
    let offset = |structure, field| {
        btf.field_offset(structure, field)
            .map(u64::from)
            .with_context(|| format!("this kernel's struct {structure} has no field {field}"))
    };
    Ok(DeviceIdentity {
        namespace_cookie: namespace_cookie().context("cannot identify the network namespace")?,
        ifindex_offset: offset("net_device", "ifindex")?,
        namespace_offset: offset("net_device", "nd_net")?,
        cookie_offset: offset("net", "net_cookie")?,
    })
}

/// The number by which the kernel knows this thread's network namespace.
#[allow(unsafe_code)]
fn namespace_cookie() -> io::Result<u64> {
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    let (mut cookie, mut size) = (0_u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: the pointer and the size describe `cookie`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &mut size,
        )
    };
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(cookie)
}

/// The programs stay attached for as long as `ebpf` lives. They are not pinned, since forwarding does
/// not depend on them.
pub fn attach(ebpf: &mut Ebpf) -> Result<()> {
    for (name, tracepoint) in TRACEPOINTS {
        let program: &mut RawTracePoint = ebpf
            .program_mut(name)
            .with_context(|| format!("the kernel object has no program {name}"))?
            .try_into()?;
        program
            .load()
            .and_then(|()| program.attach(tracepoint))
            .with_context(|| {
                format!("the kernel refused a program at the tracepoint {tracepoint}")
            })?;
    }
    Ok(())
}
