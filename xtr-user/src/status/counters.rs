//! The counters of all roles, gathered by section and name.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The answer to `xtr show counters`. Each section becomes one metric, and each name a label of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters(BTreeMap<String, BTreeMap<String, u64>>);

impl Counters {
    /// Adds to a counter. The kernel and the slow path can drop a packet for the same reason, and
    /// the operator sees the sum.
    pub(crate) fn add(&mut self, section: &str, name: &str, count: u64) {
        let section = self.0.entry(section.into()).or_default();
        *section.entry(name.into()).or_default() += count;
    }

    /// Adds each field of a struct of `u64`s, under the field's name.
    pub(crate) fn add_fields(&mut self, section: &str, counts: &impl Serialize) {
        let fields = serde_json::to_value(counts).and_then(BTreeMap::<String, u64>::deserialize);
        debug_assert!(fields.is_ok(), "{section} holds more than counts");
        for (name, count) in fields.unwrap_or_default() {
            self.add(section, &name, count);
        }
    }

    pub(crate) fn sections(&self) -> impl Iterator<Item = (&str, &BTreeMap<String, u64>)> {
        (self.0.iter()).map(|(section, counts)| (section.as_str(), counts))
    }

    /// Leaves out the counters that are zero, and the sections that hold no others.
    pub(crate) fn without_zeros(mut self) -> Self {
        self.0.retain(|_, counts| {
            counts.retain(|_, count| *count > 0);
            !counts.is_empty()
        });
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_of_one_name_add_up_and_zeros_can_be_left_out() {
        #[derive(Serialize)]
        struct Dropped {
            too_big: u64,
            no_route: u64,
        }
        let mut counters = Counters::default();
        let dropped = Dropped {
            too_big: 2,
            no_route: 0,
        };
        counters.add_fields("dropped", &dropped);
        counters.add("dropped", "too_big", 3);
        counters.add("web", "accepted", 0);
        let json = |counters: &Counters| serde_json::to_string(counters).unwrap();
        assert_eq!(
            json(&counters),
            r#"{"dropped":{"no_route":0,"too_big":5},"web":{"accepted":0}}"#
        );
        assert_eq!(
            json(&counters.without_zeros()),
            r#"{"dropped":{"too_big":5}}"#
        );
    }
}
