//! The lab's own XDP programs, from `xtr-ebpf/src/lab`.

#![allow(unsafe_code)]

use anyhow::{Context, Result};
use aya::{
    Ebpf, Pod,
    maps::{Map, MapError},
    programs::{Xdp, XdpMode},
};

use super::Link;

#[path = "../../../xtr-ebpf/src/lab/layout.rs"]
pub mod layout;

// SAFETY: it is `repr(C)`, holds only integers and has no padding.
unsafe impl Pod for layout::Reception {}
// SAFETY: as above.
unsafe impl Pod for layout::Plan {}
// SAFETY: as above.
unsafe impl Pod for layout::Run {}

/// One instance of the programs and their maps. Dropping it detaches them.
pub struct Programs(Ebpf);

impl Programs {
    pub fn load() -> Result<Self> {
        let object = aya::include_bytes_aligned!("../../bpf/lab.o");
        let loaded = aya::EbpfLoader::new().load(object);
        Ok(Self(loaded.context("cannot load the lab's XDP programs")?))
    }

    pub fn attach(&mut self, name: &str, link: &Link) -> Result<()> {
        let program = self.0.program_mut(name).context("no such program")?;
        let program: &mut Xdp = program.try_into()?;
        if program.fd().is_err() {
            program.load()?;
        }
        let attach = || Ok(program.attach_to_if_index(link.index, XdpMode::Driver)?);
        let failure = || format!("cannot attach {name} to {}", link.name);
        link.netns.run(attach).with_context(failure)?;
        Ok(())
    }

    pub fn map<'a, M>(&'a mut self, name: &str) -> Result<M>
    where
        M: TryFrom<&'a mut Map, Error = MapError>,
    {
        Ok(self.0.map_mut(name).context("no such map")?.try_into()?)
    }

    /// Points an entry of a device map at `link`.
    pub fn set_port(&mut self, map: &str, entry: u32, link: &Link) -> Result<()> {
        let mut ports: aya::maps::DevMap<_> = self.map(map)?;
        // The index means something only inside the link's namespace.
        link.netns
            .run(|| Ok(ports.set(entry, link.index, None, 0)?))
    }
}
