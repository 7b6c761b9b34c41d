//! One router and a model of its neighbours, in virtual time.

mod echo_nonce;
mod map_cache;
mod rsu;

use super::Router;
use crate::status::Counters;

fn counter(router: &Router, section: &str, name: &str) -> u64 {
    let mut counters = Counters::default();
    router.show_counters(&mut counters);
    let (_, counts) = counters.sections().find(|(it, _)| *it == section).unwrap();
    counts[name]
}
