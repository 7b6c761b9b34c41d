//! Receives and sends many datagrams with one system call.

use std::{
    io,
    mem::size_of,
    net::{SocketAddr, UdpSocket},
    os::fd::AsRawFd,
    ptr,
};

use nix::sys::socket::{SockaddrLike, SockaddrStorage};

/// One system call takes this many datagrams at most.
pub const BATCH: usize = 64;
/// The room for one datagram of any size. Pages that are never written cost nothing, and the odd
/// size keeps the starts of the slots in different cache sets.
const SLOT: usize = (1 << 16) + 192;

/// Buffers for `recvmmsg` and `sendmmsg`, kept between calls.
pub struct Batch {
    buffer: Vec<u8>,
    names: Vec<libc::sockaddr_in6>,
    slices: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

// SAFETY: the pointers are set afresh by each call, and read only during it.
#[allow(unsafe_code)]
unsafe impl Send for Batch {}

impl Default for Batch {
    #[allow(unsafe_code)]
    fn default() -> Self {
        // SAFETY: these are C structures of integers and pointers, for which zero is valid.
        let (name, slice, header) = unsafe { std::mem::zeroed() };
        Self {
            buffer: vec![0; BATCH * SLOT],
            names: vec![name; BATCH],
            slices: vec![slice; BATCH],
            headers: vec![header; BATCH],
        }
    }
}

impl Batch {
    /// Points each of the first `count` headers at its own address and slice.
    fn link(&mut self, count: usize) {
        let parts = self.names.iter_mut().zip(&mut self.slices);
        for (header, (name, slice)) in self.headers.iter_mut().zip(parts).take(count) {
            header.msg_hdr.msg_name = ptr::from_mut(name).cast();
            header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
            header.msg_hdr.msg_iov = slice;
            header.msg_hdr.msg_iovlen = 1;
        }
    }

    /// Gives the datagrams that have arrived, up to [`BATCH`]. A blocking socket waits for the first.
    #[allow(unsafe_code)]
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
    ) -> io::Result<impl Iterator<Item = (SocketAddr, &[u8])> + use<'_>> {
        for (slice, slot) in self.slices.iter_mut().zip(self.buffer.chunks_mut(SLOT)) {
            slice.iov_base = slot.as_mut_ptr().cast();
            slice.iov_len = SLOT;
        }
        self.link(BATCH);
        let (fd, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        let flags = libc::MSG_WAITFORONE as _;
        // SAFETY: each of the BATCH headers points at its own name and slot, which outlive the call.
        let count = unsafe { libc::recvmmsg(fd, headers, BATCH as _, flags, ptr::null_mut()) };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        let filled = (self.headers.iter().zip(&self.names)).zip(self.buffer.chunks(SLOT));
        Ok(filled.take(count).filter_map(|((header, name), slot)| {
            let len = header.msg_hdr.msg_namelen;
            // SAFETY: the kernel wrote an IPv4 or IPv6 address of `len` bytes, which `name` holds.
            let name = unsafe { SockaddrStorage::from_raw(ptr::from_ref(name).cast(), Some(len)) }?;
            let v4 = name.as_sockaddr_in().map(|&name| name.into());
            let from = v4.or_else(|| name.as_sockaddr_in6().map(|&name| name.into()))?;
            Some((from, slot.get(..header.msg_len as usize)?))
        }))
    }

    /// Sends them all, telling `failed` of each one that the kernel refuses.
    #[allow(unsafe_code)]
    pub fn send<'a>(
        &mut self,
        socket: &UdpSocket,
        datagrams: impl IntoIterator<Item = (SocketAddr, &'a [u8])>,
        mut failed: impl FnMut(io::Error),
    ) {
        let mut datagrams = datagrams.into_iter().peekable();
        while datagrams.peek().is_some() {
            let mut count = 0;
            for (to, payload) in datagrams.by_ref().take(BATCH) {
                let to = socket2::SockAddr::from(to);
                let name = ptr::from_mut(&mut self.names[count]).cast::<u8>();
                // SAFETY: `to` is an IPv4 or IPv6 address of `len` bytes, so it fits in `name`.
                unsafe { name.copy_from(to.as_ptr().cast(), to.len() as usize) };
                self.slices[count].iov_base = payload.as_ptr().cast_mut().cast();
                self.slices[count].iov_len = payload.len();
                count += 1;
            }
            self.link(count);
            let mut done = 0;
            while done < count {
                let (fd, rest) = (socket.as_raw_fd(), &mut self.headers[done..count]);
                // SAFETY: these headers point at names and payloads that outlive the call, and the
                // kernel only reads the payloads.
                let sent = unsafe { libc::sendmmsg(fd, rest.as_mut_ptr(), rest.len() as _, 0) };
                done += usize::try_from(sent).unwrap_or_else(|_| {
                    failed(io::Error::last_os_error());
                    1
                });
            }
        }
    }
}
