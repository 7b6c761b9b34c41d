//! What an operator must be told: where XDP goes round the kernel's firewall or IPsec, and where
//! it stands aside at a cost. The log and `xtr doctor` use the same words.

use std::{fmt, net::IpAddr};

use ipnet::IpNet;
use xtr_common::DATA_PORT;

use super::{fib::MARK, underlay::inbound_policy};
use crate::{
    config::{rsu::Rsu, xtr::Xtr},
    netlink::ipsec::{Direction, Policies, Policy, UdpTraffic},
    printable::escape,
    wire::IpEid,
};

/// Of each kind of policy, only this many are named.
const MAX_POLICIES: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    /// A forward chain of the firewall, which overlay packets do not pass through.
    ForwardChain(String),
    /// A policy that selects EIDs, and is not applied to overlay packets.
    IpsecBypassed(Policy),
    /// A policy that is applied to the data packets that we send.
    IpsecOutbound(Policy),
    /// A policy that is applied to the data packets for one of our RLOCs.
    IpsecInbound(IpAddr, Policy),
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::ForwardChain(chain) => write!(
                f,
                "The firewall's forward chain `{}` does not see overlay traffic, which XDP forwards \
                 before netfilter. Filter that traffic on the hosts, or before this router.",
                escape(chain)
            ),
            Self::IpsecBypassed(policy) => write!(
                f,
                "The IPsec policy `{policy}` selects EIDs, but XDP goes round it: overlay traffic \
                 crosses in the clear. To protect it, write policies between the RLOCs."
            ),
            Self::IpsecOutbound(policy) => write!(
                f,
                "The IPsec policy `{policy}` covers LISP data packets. XDP cannot apply it, so they \
                 leave by the slow path and the kernel, which does."
            ),
            Self::IpsecInbound(rloc, policy) => write!(
                f,
                "The IPsec policy `{policy}` covers LISP data packets. XDP cannot apply it, so all \
                 packets of the RLOC {rloc} take the slow path and the kernel, which does. If that \
                 is not meant, exempt UDP port {DATA_PORT} from the policy."
            ),
        }
    }
}

/// The prefixes whose packets XDP may forward.
pub(crate) fn served_eids(xtr: &Xtr, rsu: Option<&Rsu>) -> Vec<IpEid> {
    let sites = xtr.eids.iter().map(|site| &site.prefix);
    let roaming = rsu.into_iter().flat_map(|rsu| &rsu.roaming);
    let all = sites.chain(roaming).chain(&xtr.rtr).chain(&xtr.pitr);
    all.copied().collect()
}

/// What the IPsec policies mean for a router with these RLOCs and EIDs.
pub(crate) fn ipsec_notices(policies: &Policies, rlocs: &[IpAddr], eids: &[IpEid]) -> Vec<Notice> {
    let covers_data = |policy: &&Policy| {
        rlocs.iter().any(|&rloc| {
            let traffic = UdpTraffic {
                direction: Direction::Out,
                source: Some(rloc),
                destination: policy.destination.addr(),
                port: DATA_PORT,
                mark: MARK,
            };
            policy.may_select(&traffic) && policies.protecting(&traffic).is_some()
        })
    };
    let selects_eids = |policy: &&Policy| {
        let ends = [policy.source, policy.destination];
        let is_rloc = |end: &IpNet| rlocs.iter().any(|&rloc| *end == rloc.into());
        let mut eids = eids.iter().map(|eid| eid.prefix);
        // The kernel itself applies inbound policies to what is delivered to the gateway.
        policy.direction != Direction::In
            && policy.selects_mark(0)
            && !ends.iter().any(is_rloc)
            && eids.any(|eid| (ends.iter()).any(|end| end.contains(&eid) || eid.contains(end)))
    };
    let protecting = || policies.iter().filter(|policy| policy.protects);
    let bypassed = protecting().filter(selects_eids).take(MAX_POLICIES);
    let outbound = protecting().filter(covers_data).take(MAX_POLICIES);
    let inbound = (rlocs.iter())
        .filter_map(|&rloc| Some(Notice::IpsecInbound(rloc, *inbound_policy(policies, rloc)?)));
    (bypassed.copied().map(Notice::IpsecBypassed))
        .chain(outbound.copied().map(Notice::IpsecOutbound))
        .chain(inbound)
        .collect()
}
