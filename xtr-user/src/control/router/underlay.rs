//! What the data plane overhears: ICMP errors from the underlay, and peers' LISP headers.

use std::{net::IpAddr, time::Duration};

use xtr_common::{flag, is_newer};

use super::{
    Router, Timer,
    plane::{Destination, Host},
};
use crate::wire::{
    IpEid,
    packet::{self, Header, Packet, icmp::Error},
};

/// After this a larger size is tried again (RFC 1191 §6.3).
const MTU_LIFETIME: Duration = Duration::from_mins(10);
const UDP_HEADER: usize = 8;

impl Router {
    pub(super) fn on_underlay_error(&mut self, packet: &Packet) {
        let Some((error, quoted)) = Error::read(packet) else {
            return;
        };
        let Some(outer) = Header::of_excerpt(quoted)
            .filter(|outer| self.remotes.contains_key(&outer.destination))
        else {
            return;
        };
        let rloc = outer.destination;
        let (error, from) = match error {
            Error::TooBig(mtu) => {
                // A forged error can then do no worse than the least that a link must carry.
                let mtu =
                    mtu.clamp(if rloc.is_ipv4() { 576 } else { 1280 }, u16::MAX.into()) as u16;
                if usize::from(mtu) >= outer.len {
                    return;
                }
                self.counters.router.path_mtus_learnt += 1;
                self.edit_peer(rloc, |peer| {
                    peer.mtu = Some(peer.mtu.map_or(mtu, |old| old.min(mtu)))
                });
                self.timers
                    .set(Timer::PathMtu(rloc), self.now + MTU_LIFETIME);
                (
                    Error::TooBig(u32::from(mtu) - packet::overhead(rloc) as u32),
                    None,
                )
            }
            // The outer TTL is the inner one, so a traceroute sees the underlay (RFC 9300 §14).
            Error::TimeExceeded => (error, Some(packet.source)),
            Error::Unreachable | Error::Prohibited => return self.doubt_if_probing(rloc),
        };
        let inner = quoted
            .get(outer.header_len + UDP_HEADER..)
            .and_then(packet::split_lisp_header);
        let Some((instance, inner, header)) = inner
            .and_then(|(_, instance, inner)| Some((instance, inner, Header::of_excerpt(inner)?)))
        else {
            return;
        };
        let error = match error {
            Error::TooBig(_) if header.may_fragment => return,
            Error::TooBig(mtu) if header.source.is_ipv6() => Error::TooBig(mtu.max(1280)),
            error => error,
        };
        let from = from.filter(|from| from.is_ipv4() == header.source.is_ipv4());
        let from = from.unwrap_or_else(|| self.error_source(instance, &header));
        if let Some(message) = self.error_about(error, inner, &header, from) {
            self.originate(instance, message);
        }
    }

    fn doubt_if_probing(&mut self, rloc: IpAddr) {
        if !self.xtr.probe_interval.is_zero() {
            self.doubt(rloc);
        }
    }

    pub(super) fn on_header(&mut self, rloc: IpAddr, source: Host, [first, second]: [u32; 2]) {
        if first & flag::NONCE != 0 && self.xtr.echo_nonce {
            self.on_nonce(rloc, first);
        }
        if first & flag::STATUS_BITS != 0 && self.xtr.status_bits {
            let width = if first & flag::INSTANCE == 0 {
                u32::MAX
            } else {
                0xff
            };
            self.on_status_bits(rloc, source, !second & width);
        }
        if first & (flag::VERSIONS | flag::NONCE) == flag::VERSIONS {
            self.on_versions(
                rloc,
                source,
                (first >> 12) as u16 & 0xfff,
                first as u16 & 0xfff,
            );
        }
    }

    /// Only one of a site's own locators may say which others are down (RFC 9300 §10).
    fn on_status_bits(&mut self, rloc: IpAddr, source: Host, down: u32) {
        let Some((id, group)) = self
            .group_of(source)
            .and_then(|id| Some((id, self.groups.get_mut(id)?)))
        else {
            return;
        };
        if group
            .recipe
            .locators
            .iter()
            .any(|locator| locator.address.ip() == Some(rloc))
            && std::mem::replace(&mut group.down, down) != down
        {
            self.replan(id);
        }
    }

    /// RFC 9302 §7.
    fn on_versions(&mut self, rloc: IpAddr, source: Host, theirs: u16, ours_as_held: u16) {
        if let Some((key, entry)) = self.cache.find(Destination::Prefix(source.into()))
            && is_newer(theirs, entry.record.version)
        {
            self.refresh(&key, false);
        }
        if is_newer(self.xtr.map_version, ours_as_held)
            && self.rates.smrs_per_peer.take(self.now, rloc)
        {
            let sites: Vec<IpEid> = self
                .xtr
                .eids
                .iter()
                .map(|site| site.prefix)
                .filter(|eid| eid.instance == source.instance)
                .collect();
            sites
                .into_iter()
                .for_each(|eid| self.send_smr(rloc, eid, None));
        }
    }
}
