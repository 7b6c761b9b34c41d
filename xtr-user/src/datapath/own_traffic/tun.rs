//! The TUN device through which the gateway's own packets enter and leave the overlay.

#![allow(unsafe_code)]

use std::{
    fs::{File, OpenOptions},
    io,
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
};

/// The device goes when the file is closed, and its routes go with it.
pub struct Tun {
    pub file: File,
    pub ifindex: u32,
}

impl Tun {
    pub fn open() -> io::Result<Self> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags },
        };
        for (to, &from) in request.ifr_name.iter_mut().zip(b"xtr%d") {
            *to = from as libc::c_char;
        }
        // SAFETY: the request outlives the call, which leaves a NUL-terminated name in it.
        let ifindex = unsafe {
            if libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) < 0 {
                return Err(io::Error::last_os_error());
            }
            libc::if_nametoindex(request.ifr_name.as_ptr())
        };
        Ok(Self { file, ifindex })
    }
}
