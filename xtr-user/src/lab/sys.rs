//! The kernel calls that no crate of ours wraps.

#![allow(unsafe_code)]

use std::{
    io,
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::process::CommandExt,
    },
    process::Command,
};

use nix::{
    sched::{CloneFlags, setns},
    sys::{
        prctl,
        signal::Signal,
        socket::{setsockopt, sockopt},
    },
    unistd::{getpid, getppid},
};
use socket2::{Domain, Socket, Type};

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// Makes `command` start in `netns` and die with the thread that spawns it.
pub fn confine(command: &mut Command, netns: OwnedFd) {
    let parent = getpid();
    let enter = move || {
        setns(&netns, CloneFlags::CLONE_NEWNET)?;
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        if getppid() != parent {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(())
    };
    // SAFETY: between fork and exec the closure only makes system calls; it does not allocate.
    unsafe { command.pre_exec(enter) };
}

/// Runs one of the ethtool commands that take a `struct ethtool_value`.
pub fn ethtool_set(interface: &str, command: u32, value: u32) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut argument = [command, value];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: argument.as_mut_ptr().cast(),
        },
    };
    let room = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    for (to, from) in room.zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name ends in NUL, and the request and its argument outlive the call.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })
}

/// A non-blocking socket for the frames that arrive on one interface, and those that leave it.
pub fn packet_socket(ifindex: u32) -> io::Result<Socket> {
    // With protocol 0 it hears nothing until it is bound.
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    deepen(&socket)?;
    let address = link_address(ifindex);
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `address`.
    checked(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })?;
    Ok(socket)
}

/// Sends a frame from a packet socket, out of any interface of its namespace.
pub fn send_frame(socket: &Socket, ifindex: u32, frame: &[u8]) -> io::Result<()> {
    let address = link_address(ifindex);
    // SAFETY: the pointers and the lengths describe `frame` and `address`.
    let sent = unsafe {
        libc::sendto(
            socket.as_raw_fd(),
            frame.as_ptr().cast(),
            frame.len(),
            0,
            (&raw const address).cast(),
            size_of_val(&address) as libc::socklen_t,
        )
    };
    checked(sent as libc::c_int)
}

fn link_address(ifindex: u32) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

/// Gives a socket room for tens of thousands of packets, so that a slow reader loses none.
pub fn deepen(socket: &impl AsFd) -> io::Result<()> {
    Ok(setsockopt(socket, sockopt::RcvBufForce, &(128 << 20))?)
}

/// As much of `struct tcp_info` as this kernel has.
pub fn tcp_info(socket: &impl AsRawFd) -> io::Result<Vec<u8>> {
    let mut info = vec![0u8; 256];
    let mut length = info.len() as libc::socklen_t;
    let (fd, buffer) = (socket.as_raw_fd(), info.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `length` bytes, which is the size of the buffer.
    checked(unsafe { libc::getsockopt(fd, libc::SOL_TCP, libc::TCP_INFO, buffer, &mut length) })?;
    info.truncate(length as usize);
    Ok(info)
}

/// Lets this thread, which must sleep most of the time, keep its times on a busy machine. Where
/// that is refused, times are only less exact.
pub fn be_punctual() {
    set_real_time(0, 2);
}

/// The same for every thread of a child, which still gives way to the lab's own clock.
pub fn make_punctual(pid: u32) {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten()
        .flatten();
    for thread in threads.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
        set_real_time(thread, 1);
    }
}

/// Thread 0 is the caller.
fn set_real_time(thread: libc::pid_t, sched_priority: libc::c_int) {
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    let priority = libc::sched_param { sched_priority };
    // SAFETY: the pointer is to a live `sched_param`.
    unsafe { libc::sched_setscheduler(thread, policy, &priority) };
}

/// Puts this thread and the processes that it starts ahead of background work, where allowed: a
/// router in the field does not share its cores with a compiler.
pub fn be_favoured() {
    // SAFETY: the call takes no pointer; 0 names the calling thread.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -10) };
}
