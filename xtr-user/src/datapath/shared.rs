//! Array maps mapped into this process, so that a write is a store and not a system call.

#![allow(unsafe_code)]

use std::{
    ffi::c_void,
    io,
    marker::PhantomData,
    num::NonZeroUsize,
    os::fd::{AsFd, AsRawFd, RawFd},
    ptr::NonNull,
    sync::atomic::{AtomicU32, AtomicU64, Ordering},
};

use anyhow::{Context, Result, bail};
use aya::maps::{Map, MapData, MapType};
use bytemuck::Pod;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// The kernel reads and writes the same memory, so every access is an atomic one of a word. A
/// place out of range reads as zeros and takes no write.
pub struct MappedArray<T> {
    memory: NonNull<c_void>,
    len: u32,
    values: PhantomData<T>,
}

impl<T: Pod> MappedArray<T> {
    /// The kernel pads each value to 8 bytes.
    const STRIDE: usize = size_of::<T>().next_multiple_of(8);

    pub fn open(map: Map) -> Result<Self> {
        let Map::Array(data) = map else {
            bail!("a map that should be an array is not")
        };
        let info = data.info()?;
        anyhow::ensure!(
            info.value_size() as usize == size_of::<T>(),
            "an array map has values of another size"
        );
        let len = info.max_entries();
        let bytes =
            NonZeroUsize::new(len as usize * Self::STRIDE).context("an array map is empty")?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, and the mapping keeps the map alive.
        let memory = unsafe { mmap(None, bytes, access, MapFlags::MAP_SHARED, data.fd(), 0) };
        Ok(Self {
            memory: memory.context("cannot map an array")?,
            len,
            values: PhantomData,
        })
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    fn place<A>(&self, index: u32, offset: usize) -> Option<*mut A> {
        let fits = index < self.len
            && offset + size_of::<A>() <= size_of::<T>()
            && offset.is_multiple_of(size_of::<A>());
        fits.then(|| {
            self.memory
                .as_ptr()
                .wrapping_byte_add(index as usize * Self::STRIDE + offset)
                .cast()
        })
    }

    fn word(&self, index: u32, offset: usize) -> Option<&AtomicU32> {
        // SAFETY: `place` has checked the bounds and the alignment, and the mapping outlives `self`.
        self.place(index, offset)
            .map(|place| unsafe { AtomicU32::from_ptr(place) })
    }

    fn wide_word(&self, index: u32, offset: usize) -> Option<&AtomicU64> {
        // SAFETY: as for `word`. Only this thread touches the memory, so sizes never race.
        self.place(index, offset)
            .map(|place| unsafe { AtomicU64::from_ptr(place) })
    }

    /// Each aligned field of up to 8 bytes is read whole.
    pub fn read(&self, index: u32) -> T {
        let mut value = T::zeroed();
        for (n, bytes) in bytemuck::bytes_of_mut(&mut value).chunks_mut(8).enumerate() {
            if let Some(word) = self.wide_word(index, n * 8) {
                bytes.copy_from_slice(&word.load(Ordering::Acquire).to_ne_bytes());
            } else if let Some(word) = self.word(index, n * 8) {
                bytes.copy_from_slice(&word.load(Ordering::Acquire).to_ne_bytes());
            }
        }
        value
    }

    pub fn write(&self, index: u32, value: T) {
        for (n, bytes) in bytemuck::bytes_of(&value)
            .as_chunks::<4>()
            .0
            .iter()
            .enumerate()
        {
            self.store(index, n * 4, u32::from_ne_bytes(*bytes));
        }
    }

    /// All earlier writes are visible before this one.
    pub fn store(&self, index: u32, offset: usize, value: u32) {
        if let Some(word) = self.word(index, offset) {
            word.store(value, Ordering::Release);
        }
    }

    pub fn store_wide(&self, index: u32, offset: usize, value: u64) {
        if let Some(word) = self.wide_word(index, offset) {
            word.store(value, Ordering::Release);
        }
    }
}

impl<T> Drop for MappedArray<T> {
    fn drop(&mut self) {
        let bytes = self.len as usize * size_of::<T>().next_multiple_of(8);
        // SAFETY: this is the mapping that `open` made, and no reference into it outlives `self`.
        let _ = unsafe { munmap(self.memory, bytes) };
    }
}

/// Lets aya copy one of our plain structs to and from the kernel.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

// SAFETY: `bytemuck::Pod` promises what aya needs: no padding, and no invalid bit pattern.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

/// Runs a `bpf` command on one element of a map that has keys of 32 bits.
///
/// # Safety
///
/// `value` must have room for all that the command writes.
unsafe fn element_command(
    command: libc::c_long,
    map: RawFd,
    key: u32,
    value: *mut u64,
) -> io::Result<()> {
    /// The start of `union bpf_attr`, as these commands read it.
    #[repr(C)]
    struct Attributes {
        map_fd: u32,
        padding: u32,
        key: u64,
        value: u64,
    }
    let attributes = Attributes {
        map_fd: map as u32,
        padding: 0,
        key: (&raw const key).expose_provenance() as u64,
        value: value.expose_provenance() as u64,
    };
    // SAFETY: the attributes and the key outlive the call, and the caller vouches for the value.
    let result = unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command,
            &raw const attributes,
            size_of::<Attributes>(),
        )
    };
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// Empties a slot of a devmap. It succeeds if the slot was empty.
pub fn delete_element(map: &impl AsRawFd, key: u32) -> io::Result<()> {
    const BPF_MAP_DELETE_ELEM: libc::c_long = 3;
    // SAFETY: this command writes no value.
    unsafe {
        element_command(
            BPF_MAP_DELETE_ELEM,
            map.as_raw_fd(),
            key,
            std::ptr::null_mut(),
        )
    }
}

/// Reads each CPU's first value in a per-CPU array, whose size aya would need to know in advance.
pub fn read_per_cpu_words(map: &MapData) -> Result<Vec<Vec<u64>>> {
    const BPF_MAP_LOOKUP_ELEM: libc::c_long = 1;
    let info = map.info()?;
    anyhow::ensure!(
        info.map_type()? == MapType::PerCpuArray,
        "it is not a per-CPU array"
    );
    let words = (info.value_size() as usize).div_ceil(8);
    let cpus = aya::util::nr_cpus().map_err(|(_, cause)| cause)?;
    let mut values = vec![0; words * cpus];
    let fd = map.fd().as_fd().as_raw_fd();
    // SAFETY: the kernel writes one value, padded to 8 bytes, for each possible CPU.
    unsafe { element_command(BPF_MAP_LOOKUP_ELEM, fd, 0, values.as_mut_ptr()) }?;
    Ok(values.chunks(words).map(Vec::from).collect())
}

/// Returns when every batch of frames that XDP had begun has been sent. A batch is a read-side
/// section of RCU, and this barrier waits for a grace period.
pub fn wait_for_batches() {
    const MEMBARRIER_CMD_GLOBAL: libc::c_long = 1;
    // SAFETY: the call takes no pointer.
    if unsafe { libc::syscall(libc::SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) } < 0 {
        // It is refused with nohz_full. A batch takes microseconds.
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}
