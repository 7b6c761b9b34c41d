//! Replaces a pinned `xtr_counters` that another release made, with more or fewer counters than ours.
//!
//! The old program keeps the old map, and forwards as before, until the new program takes its place.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{MapData, PerCpuArray, PerCpuValues},
};
use bytemuck::Zeroable;
use xtr_common::Counters;

use crate::datapath::shared::{Plain, read_per_cpu_words};

pub const NAME: &str = "xtr_counters";

/// If the pinned map has another size than ours, unpins it and returns each CPU's counts.
pub fn retire_if_resized(directory: &Path) -> Result<Option<Vec<Counters>>> {
    let pin = directory.join(NAME);
    if !pin.exists() {
        return Ok(None);
    }
    let map = MapData::from_pin(&pin)?;
    if map.info()?.value_size() as usize == size_of::<Counters>() {
        return Ok(None);
    }
    let cpus = read_per_cpu_words(&map).context("cannot read the pinned counters")?;
    fs::remove_file(&pin).context("cannot unpin the old counters")?;
    // Counters are only ever added at the end, so an index means the same in every release.
    let resize = |words: Vec<u64>| {
        let mut counters = Counters::zeroed();
        for (index, count) in words.into_iter().enumerate() {
            if let Some(counter) = counters.at(index) {
                *counter = count;
            }
        }
        counters
    };
    Ok(Some(cpus.into_iter().map(resize).collect()))
}

/// Starts the new map from the old counts. What the old program counts from now on is not carried over.
pub fn carry_over(ebpf: &mut Ebpf, cpus: Vec<Counters>) -> Result<()> {
    let map = ebpf
        .map_mut(NAME)
        .context("the kernel object has no counters")?;
    let values = PerCpuValues::try_from(Vec::from_iter(cpus.into_iter().map(Plain)))?;
    Ok(PerCpuArray::try_from(map)?.set(0, values, 0)?)
}
