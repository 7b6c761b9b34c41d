//! The source prefixes whose packets this router takes out of the overlay as a PETR (RFC 6832 §6).

use anyhow::Result;
use aya::maps::{
    MapData,
    lpm_trie::{Key, LpmTrie},
};
use xtr_common::{Eid6, Entry};

use crate::{
    datapath::{
        eids::{trie_key, wide},
        environment::Environment,
        programs::Programs,
        shared::Plain,
    },
    wire::IpEid,
};

/// Owns `xtr_clients`, which holds IPv4 prefixes in their IPv4-mapped form.
pub struct PetrClients(LpmTrie<MapData, Plain<Eid6>, Plain<Entry>>);

impl PetrClients {
    pub fn open(programs: &mut Programs) -> Result<Self> {
        Ok(Self(programs.map("xtr_clients")?.try_into()?))
    }

    /// Makes the map follow the `petr` setting.
    pub fn write(&mut self, env: &mut Environment) {
        let keys = env.xtr.petr.iter().map(|IpEid { instance, prefix }| {
            let key = Eid6 {
                instance: *instance,
                address: wide(prefix.network()),
            };
            trie_key(key, prefix.prefix_len() + (128 - prefix.max_prefix_len()))
        });
        let keys: Vec<_> = keys.collect();
        let name = |key: &Key<Plain<Eid6>>| {
            (
                key.prefix_len(),
                key.data().0.instance,
                key.data().0.address,
            )
        };
        for old in self.0.keys().flatten().collect::<Vec<_>>() {
            if !keys.iter().any(|key| name(key) == name(&old)) {
                env.faults.check("map_errors", self.0.remove(&old));
            }
        }
        for key in &keys {
            env.faults
                .check("map_errors", self.0.insert(key, Plain(Entry::default()), 0));
        }
    }
}
