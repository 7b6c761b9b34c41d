//! Probes and SMRs, which go straight to a locator and never in an ECM.

use std::net::IpAddr;

use crate::{
    control::output::Datagram,
    wire::{CONTROL_PORT, Eid, EncodeError, IpEid, MapReply, MapRequest, Message},
};

fn to_locator(rloc: IpAddr, request: MapRequest) -> Result<Datagram, EncodeError> {
    Ok((
        (rloc, CONTROL_PORT).into(),
        Message::MapRequest(request).encode()?,
    ))
}

/// Asks whether `rloc`, a locator of the cached `eid`, is up (RFC 9301 §7.1).
pub fn probe(
    rloc: IpAddr,
    nonce: u64,
    eid: &Eid,
    itr_rlocs: &[IpAddr],
) -> Result<Datagram, EncodeError> {
    to_locator(
        rloc,
        MapRequest {
            probe: true,
            ..MapRequest::new(nonce, eid.clone(), itr_rlocs)
        },
    )
}

/// The answer to a probe, which its nonce identifies. Its records, of which there may be none,
/// have not come through the mapping system and are only a hint.
pub fn probe_reply(message: &Message) -> Option<&MapReply> {
    match message {
        Message::MapReply(reply) if reply.probe => Some(reply),
        _ => None,
    }
}

/// Tells the ITR at `rloc` that the mapping of `changed` is no longer what it holds (RFC 9301
/// §6.1). The source EID names it, but has no mask, so one SMR has it in the query too. Open Overlay
/// Router obeys only if the query is an EID of its own, so `theirs` gets a second.
pub fn smrs(
    rloc: IpAddr,
    nonce: u64,
    changed: IpEid,
    theirs: Option<IpEid>,
    itr_rlocs: &[IpAddr],
) -> Vec<Datagram> {
    let smr = |query: IpEid| MapRequest {
        smr: true,
        source_eid: Eid::from(changed).address,
        ..MapRequest::new(nonce, query.into(), itr_rlocs)
    };
    let queries = std::iter::once(changed).chain(theirs);
    queries
        .filter_map(|query| to_locator(rloc, smr(query)).ok())
        .collect()
}
