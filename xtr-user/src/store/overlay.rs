//! A file whose changes stay in memory, so that redb can check and repair it without touching it.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{Mutex, MutexGuard, PoisonError},
};

use redb::{BackendError, StorageBackend};

const BLOCK: usize = 4096;

#[derive(Debug)]
pub struct Overlay(Mutex<State>);

#[derive(Debug)]
struct State {
    file: File,
    len: u64,
    /// How much of the file has never been cut off.
    kept: u64,
    changed: BTreeMap<u64, Box<[u8; BLOCK]>>,
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Ok(Self(Mutex::new(State {
            file,
            len,
            kept: len,
            changed: BTreeMap::new(),
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn block(&self, start: u64) -> io::Result<[u8; BLOCK]> {
        if let Some(block) = self.changed.get(&start) {
            return Ok(**block);
        }
        let mut block = [0; BLOCK];
        let present = self.kept.saturating_sub(start).min(BLOCK as u64) as usize;
        self.file.read_exact_at(&mut block[..present], start)?;
        Ok(block)
    }
}

/// Cuts `len` bytes at `offset` into (start of a block, place in the block, place in the bytes).
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let skip = (at % BLOCK as u64) as usize;
        let count = (BLOCK - skip).min(len - done);
        done += count;
        (count > 0).then(|| (at - skip as u64, skip..skip + count, done - count..done))
    })
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let state = self.state();
        if offset.saturating_add(out.len() as u64) > state.len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        for (start, inside, place) in pieces(offset, out.len()) {
            out[place].copy_from_slice(&state.block(start)?[inside]);
        }
        Ok(())
    }

    /// redb sizes its file in whole pages, so no block is cut in two.
    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut state = self.state();
        state.len = len;
        state.kept = state.kept.min(len);
        state.changed.split_off(&len);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut state = self.state();
        for (start, inside, place) in pieces(offset, data.len()) {
            let mut block = state.block(start)?;
            block[inside].copy_from_slice(&data[place]);
            state.changed.insert(start, Box::new(block));
        }
        Ok(())
    }
}
