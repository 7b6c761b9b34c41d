//! The names of systems and of their LSPs (ISO 10589 §7.1.1, §9.9).

use std::fmt;

/// Always six bytes (RFC 3719 §3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SystemId(pub [u8; 6]);

/// A system, a pseudonode number and a fragment number, ordered as sequence number PDUs order them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LspId(pub u64);

impl SystemId {
    pub(crate) fn fragment_zero(self) -> LspId {
        let [a, b, c, d, e, f] = self.0;
        LspId(u64::from_be_bytes([a, b, c, d, e, f, 0, 0]))
    }
}

impl LspId {
    pub(crate) const FIRST: Self = Self(0);
    pub(crate) const LAST: Self = Self(u64::MAX);

    pub fn system(self) -> SystemId {
        let [system @ .., _, _] = self.0.to_be_bytes();
        SystemId(system)
    }

    /// Zero unless the LSP speaks for a LAN.
    pub(crate) fn pseudonode(self) -> u8 {
        (self.0 >> 8) as u8
    }

    pub(crate) fn fragment(self) -> u8 {
        self.0 as u8
    }
}

impl fmt::Display for SystemId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}{b:02x}.{c:02x}{d:02x}.{e:02x}{f:02x}")
    }
}

impl fmt::Display for LspId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (system, pseudonode, fragment) = (self.system(), self.pseudonode(), self.fragment());
        write!(out, "{system}.{pseudonode:02x}-{fragment:02x}")
    }
}
