//! Every outcome of a PDU, by reason.

use super::Malformed;

/// Why a PDU was dropped, in words for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("malformed PDU: {0}")]
    Malformed(#[from] Malformed),
    #[error("an LSP has a wrong checksum")]
    Checksum,
    #[error("a PDU is not signed; give its sender the key, or narrow `pdus` in [[isis.keys]]")]
    Unauthenticated,
    #[error("a PDU is signed with another key, key ID or algorithm than those in [[isis.keys]]")]
    WrongKey,
    #[error("a signed LSP has had its lifetime changed to or from zero")]
    ForgedPurge,
    #[error("a PDU is for level 1 only; enable level 2 on the neighbour")]
    Level1,
    #[error("the neighbour treats the link as a LAN; make its interface point-to-point")]
    LanHello,
    #[error("a hello has this node's system ID; the link is looped, or `net` is not unique")]
    OwnSystemId,
    #[error("a hello answers another system or circuit")]
    OtherCircuit,
    #[error("a PDU comes from a system with which no adjacency is up")]
    NoAdjacency,
    #[error("the link-state database is full")]
    DatabaseFull,
    #[error("the PDU is of no use to a node that only listens")]
    ListenOnly,
    #[error("IS-IS is paused until an LSP with the last sequence number has aged out")]
    Paused,
}

impl Refusal {
    /// Whether this happens in a healthy network too.
    pub(crate) fn is_routine(self) -> bool {
        matches!(
            self,
            Self::ListenOnly | Self::NoAdjacency | Self::OtherCircuit
        )
    }
}

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Counters {
    pub hellos_received: u64,
    pub lsps_received: u64,
    pub snps_received: u64,
    pub hellos_sent: u64,
    pub lsps_sent: u64,
    pub snps_sent: u64,
    pub adjacencies_up: u64,
    pub adjacencies_down: u64,
    pub lsps_originated: u64,
    pub lsps_expired: u64,
    /// An LSP of ours from before a restart, or from a system with our ID, was outbid.
    pub sequence_recoveries: u64,
    /// The same for one that failed authentication (RFC 5304 §2.1).
    pub sequence_recoveries_unverified: u64,
    pub bad_geo_tlvs: u64,
    pub dropped_malformed: u64,
    pub dropped_checksum: u64,
    pub dropped_unauthenticated: u64,
    pub dropped_wrong_key: u64,
    pub dropped_forged_purge: u64,
    pub dropped_level_1: u64,
    pub dropped_lan_hello: u64,
    pub dropped_own_system_id: u64,
    pub dropped_other_circuit: u64,
    pub dropped_no_adjacency: u64,
    pub dropped_database_full: u64,
    pub dropped_listen_only: u64,
    pub dropped_paused: u64,
    /// These two are counted by whoever owns the sockets.
    pub dropped_queue_full: u64,
    pub dropped_send_failed: u64,
}

impl Counters {
    pub(super) fn count(&mut self, refusal: Refusal) {
        *match refusal {
            Refusal::Malformed(_) => &mut self.dropped_malformed,
            Refusal::Checksum => &mut self.dropped_checksum,
            Refusal::Unauthenticated => &mut self.dropped_unauthenticated,
            Refusal::WrongKey => &mut self.dropped_wrong_key,
            Refusal::ForgedPurge => &mut self.dropped_forged_purge,
            Refusal::Level1 => &mut self.dropped_level_1,
            Refusal::LanHello => &mut self.dropped_lan_hello,
            Refusal::OwnSystemId => &mut self.dropped_own_system_id,
            Refusal::OtherCircuit => &mut self.dropped_other_circuit,
            Refusal::NoAdjacency => &mut self.dropped_no_adjacency,
            Refusal::DatabaseFull => &mut self.dropped_database_full,
            Refusal::ListenOnly => &mut self.dropped_listen_only,
            Refusal::Paused => &mut self.dropped_paused,
        } += 1;
    }
}
