//! Counting and logging what goes wrong in the controller's side of the data plane.

use std::{collections::BTreeMap, fmt::Display};

/// How often each kind of fault has happened, by the name of its counter.
#[derive(Debug, Default)]
pub struct Faults(pub BTreeMap<&'static str, u64>);

impl Faults {
    /// Logs the first of a kind, and ever fewer of the rest.
    pub fn note(&mut self, name: &'static str, cause: impl Display) {
        let count = self.0.entry(name).or_default();
        *count += 1;
        if count.is_power_of_two() {
            tracing::warn!(fault = name, count = *count, "{cause}");
        }
    }

    /// Counts a drop that XDP too would count without a word in the log.
    pub fn count(&mut self, name: &'static str) {
        *self.0.entry(name).or_default() += 1;
    }

    /// Notes the error of a result, and gives its value if it has one.
    pub fn check<T>(&mut self, name: &'static str, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|cause| self.note(name, cause)).ok()
    }
}
