//! What an idle router with default settings takes.

use std::{collections::BTreeMap, fs};

use anyhow::{Context, Result, ensure};
use xtr::lab::{Netns, Node, veth};

use crate::{Options, results::Results};

const MB: f64 = 1e6;

/// The number after `name:` in one of the kernel's text files.
fn field(text: &str, name: &str) -> Option<u64> {
    let value = (text.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value?.split_whitespace().next()?.parse().ok()
}

/// The resident memory of a process, in megabytes.
pub fn resident(pid: u32) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    Ok(field(&status, "VmRSS").context("no VmRSS")? as f64 * 1024.0 / MB)
}

/// The part of that which is rings and tables, and so counted with the kernel's.
fn mapped_from_kernel(pid: u32) -> Result<f64> {
    let mappings = fs::read_to_string(format!("/proc/{pid}/smaps"))?;
    let maps = mappings.split("anon_inode:bpf-map").skip(1);
    Ok(maps.filter_map(|rest| field(rest, "Rss")).sum::<u64>() as f64 * 1024.0 / MB)
}

/// For each kernel object of one kind that a process holds, its id and its bytes.
fn held(pid: u32, kind: &str) -> Result<BTreeMap<u64, u64>> {
    let mut objects = BTreeMap::new();
    for entry in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        let info = fs::read_to_string(entry?.path()).unwrap_or_default();
        objects.extend(field(&info, kind).zip(field(&info, "memlock")));
    }
    ensure!(
        !objects.is_empty(),
        "the router holds nothing with a {kind}"
    );
    Ok(objects)
}

pub fn run(_: &Options, results: &mut Results) -> Result<()> {
    let (gateway, far) = (Netns::new()?, Netns::new()?);
    for (name, address) in [("access", "10.1.0.1/24"), ("underlay", "192.0.2.1/24")] {
        veth(&gateway, name, &far, name)?.0.address(address)?;
    }
    let config = "[xtr]
        underlay = ['underlay']
        access = ['access']
        rlocs = ['192.0.2.1']
        map-resolvers = ['192.0.2.100']
        eids = [{ prefix = '10.1.0.0/24' }]";
    let node = Node::start(&gateway, config)?;
    let programs = held(node.pid(), "prog_id")?;
    let maps = held(node.pid(), "map_id")?;
    let kernel = maps.values().chain(programs.values()).sum::<u64>() as f64 / MB;
    let process = resident(node.pid())? - mapped_from_kernel(node.pid())?;
    results.add("idle router: process", process, "MB");
    results.add("idle router: kernel maps and programs", kernel, "MB");
    (results.add("idle router: in all", process + kernel, "MB")).under(30.0);

    for program in aya::programs::loaded_programs().flatten() {
        if programs.contains_key(&program.id().into()) {
            let name = program.name_as_str().unwrap_or("?");
            let size = program.size_translated().unwrap_or(0) / 8;
            let verified = program.verified_instruction_count().unwrap_or(0);
            results.add(format!("{name}: size"), size.into(), "instructions");
            results.add(format!("{name}: verified"), verified.into(), "instructions");
        }
    }
    Ok(())
}
