//! The rules about an interface's driver: whether it has native XDP, and within which limits.

use super::{Judge, Severity, quote};
use crate::{
    datapath::driver::{Limit, ONE_PAGE_MTU, PULLS_HEADERS_SINCE},
    doctor::facts::{Interface, Kind},
};

/// These drivers redirect in native XDP. The list serves on kernels that cannot be asked.
const NATIVE_DRIVERS: &str = "am65-cpsw-nuss atlantic bnxt_en bonding cpsw cpsw-switch ena fec \
    fsl_dpa fsl_dpaa2_eth fsl_enetc fun hv_netvsc i40e ice igb igc ixgbe lan966x-switch mana \
    mlx4_en mlx5_core mtk_soc_eth mvneta mvpp2 netsec qede rvu-nicpf sfc st_gmac st_mac100 \
    st_xgmac tun veth vif virtio_net";

/// The command that turns mlx5's striding queue off, after which headers lie in the first buffer.
fn without_striding(interface: &Interface) -> String {
    format!(
        "ethtool --set-priv-flags {} rx_striding_rq off",
        quote(&interface.name)
    )
}

impl<'a> Judge<'a> {
    fn is_native(&self, interface: &'a Interface) -> bool {
        match interface.xdp {
            Some(xdp) => xdp.native,
            None if interface.kind == Kind::Bond => {
                self.ports(interface).all(|p| self.is_native(p))
            }
            None => NATIVE_DRIVERS
                .split(' ')
                .any(|d| d == interface.card.driver),
        }
    }

    fn ports(&self, master: &Interface) -> impl Iterator<Item = &'a Interface> {
        (self.facts.interfaces.iter()).filter(|port| port.master.as_ref() == Some(&master.name))
    }

    fn too_large_for_driver(interface: &'a Interface) -> bool {
        interface.card.mtu > ONE_PAGE_MTU && interface.xdp.is_some_and(|xdp| !xdp.multi_buffer)
    }

    /// One interface without native XDP puts the whole node in generic mode.
    pub(super) fn runs_generic(&self, interface: &'a Interface) -> bool {
        let lacks = |i: &'a Interface| {
            !self.is_native(i)
                || Self::too_large_for_driver(i)
                || !self.exceeded_limits(i).is_empty()
        };
        let mut configured = self.plan.interfaces.iter().flatten();
        self.plan.insists_on_generic
            || lacks(interface)
            || configured.any(|(name, _)| self.named(name).is_some_and(lacks))
    }

    /// Finds what keeps an interface from running the program in its driver.
    pub(super) fn check_mode(&mut self, interface: &'a Interface) {
        if self.plan.insists_on_generic {
            return;
        }
        let (severity, outcome) = match self.plan.insists_on_native {
            true => (
                Severity::Fault,
                "With xdp-mode = \"native\" the router will not start; \"auto\" falls back.",
            ),
            false => (
                Severity::Warning,
                "The whole node will run in generic mode, which is slower and replicates on the \
                 slow path; xdp-mode = \"generic\" accepts that.",
            ),
        };
        let (name, driver) = (quote(&interface.name), &interface.card.driver);
        if self.is_native(interface) {
            if !self.check_limits(interface, severity, outcome)
                && Self::too_large_for_driver(interface)
            {
                let mtu = interface.card.mtu;
                let problem = format!(
                    "The {driver} driver has no multi-buffer XDP, which an MTU of {mtu} needs. \
                     {outcome}"
                );
                (self.find(severity, "mtu_too_large", &problem))
                    .fix(format!("ip link set dev {name} mtu 3000"));
            }
            return;
        }
        match interface.kind {
            Kind::Vlan => {
                let parent = interface.parent.as_deref().unwrap_or("its parent");
                let problem = format!(
                    "A VLAN device has no native XDP; for that, have the switch deliver this VLAN \
                     untagged and name {parent} in [xtr]. {outcome}"
                );
                self.find(severity, "vlan", &problem);
            }
            Kind::Bond => {
                let lacking = self.ports(interface).find(|port| !self.is_native(port));
                let cause = match lacking {
                    Some(port) => format!("its port {} ({}) has none", port.name, port.card.driver),
                    None => "its mode allows none (balance-rr, active-backup, balance-xor and \
                             802.3ad do; change it while the bond has no ports)"
                        .into(),
                };
                let problem = format!("This bond has no native XDP, because {cause}. {outcome}");
                self.find(severity, "bond", &problem).fix(match lacking {
                    Some(port) => format!("ip link set dev {} nomaster", quote(&port.name)),
                    None => format!("ip link set dev {name} type bond mode active-backup"),
                });
            }
            _ => {
                let problem = format!("The {driver} driver has no native XDP. {outcome}");
                self.find(severity, "no_native_xdp", &problem);
            }
        }
    }

    /// The cards that carry an interface's frames: a bond's ports, or else the interface itself.
    pub(super) fn cards(&self, interface: &'a Interface) -> Vec<&'a Interface> {
        match interface.kind {
            Kind::Bond => self.ports(interface).collect(),
            _ => vec![interface],
        }
    }

    /// The limits of their own drivers that an interface's cards are beyond.
    fn exceeded_limits(&self, interface: &'a Interface) -> Vec<(&'a Interface, Limit)> {
        let pulls_headers = !self.kernel_is_before(PULLS_HEADERS_SINCE);
        let of_card = |it: &'a Interface| {
            let limits = it.card.exceeded_limits(pulls_headers);
            limits.into_iter().map(move |limit| (it, limit))
        };
        self.cards(interface)
            .into_iter()
            .flat_map(of_card)
            .collect()
    }

    /// Names each limit that is exceeded, and says whether there was any.
    fn check_limits(
        &mut self,
        interface: &'a Interface,
        severity: Severity,
        outcome: &str,
    ) -> bool {
        let exceeded = self.exceeded_limits(interface);
        for &(card, limit) in &exceeded {
            let (check, fix) = match limit {
                // A bond passes its own MTU on to its ports.
                Limit::Mtu(most) => (
                    "mtu_too_large",
                    format!("ip link set dev {} mtu {most}", quote(&interface.name)),
                ),
                Limit::Queues(most) => (
                    "queues",
                    format!("ethtool -L {} combined {most}", quote(&card.name)),
                ),
                Limit::EmptyFirstBuffer => ("empty_first_buffer", without_striding(card)),
            };
            let problem = format!(
                "The {} driver of {} {limit}. {outcome}",
                card.card.driver, card.name
            );
            self.find(severity, check, &problem).fix(fix);
        }
        !exceeded.is_empty()
    }

    /// Finds what makes large frames slow on an interface that does run natively.
    pub(super) fn check_jumbo_frames(&mut self, interface: &'a Interface) {
        if interface.card.mtu <= ONE_PAGE_MTU || self.runs_generic(interface) {
            return;
        }
        let cause = match interface.xdp {
            None => Some(
                "Before Linux 6.3 the kernel cannot redirect a frame that lies in several buffers",
            ),
            Some(xdp) if xdp.takes_redirects && !xdp.takes_multi_buffer => {
                Some("Its driver cannot send a frame that lies in several buffers from XDP")
            }
            Some(_) => None,
        };
        if let Some(cause) = cause {
            let problem = format!(
                "{cause}, so packets of more than about {ONE_PAGE_MTU} bytes leave by the slow path, where \
                 smaller ones can overtake them."
            );
            (self.find(Severity::Warning, "jumbo_slow_path", &problem)).fix(format!(
                "ip link set dev {} mtu 3000",
                quote(&interface.name)
            ));
        }
        for card in self.cards(interface) {
            if card.card.leaves_first_buffer_empty() {
                let problem = format!(
                    "At this MTU the striding queue of {} leaves the first buffer of each frame empty, so \
                     XDP must copy every frame to reach its headers.",
                    card.name
                );
                (self.find(Severity::Note, "empty_first_buffer", &problem))
                    .fix(without_striding(card));
            }
        }
    }
}
