//! `[rsu]`: a road-side unit.

use std::{net::IpAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    Invalid,
    xtr::{Xtr, require, require_unicast},
};
use crate::{geo::Location, wire::IpEid};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Rsu {
    pub roaming: Vec<IpEid>,
    pub level: Option<u8>,
    pub position: Option<Location>,
    /// Radii of better signal inside the coverage, in metres.
    pub rings: Vec<u32>,
    pub mode: Mode,
    pub register: bool,
    pub neighbours: Vec<IpAddr>,
    /// The routers that may learn which vehicles are here, beside other RSUs; empty for any.
    pub itrs: Vec<IpEid>,
    #[serde(with = "humantime_serde")]
    pub hold: Duration,
    pub hold_bytes: usize,
    pub hold_bytes_total: usize,
    #[serde(with = "humantime_serde")]
    pub hold_margin: Duration,
    #[serde(with = "humantime_serde")]
    pub solicit_interval: Duration,
    pub solicit_rate: u32,
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    pub networks: Vec<Network>,
    pub classes: Vec<Class>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Registers itself on the path, ahead of any vehicle.
    #[default]
    Predictive,
    /// Registers each EID as it arrives (draft-ietf-lisp-eid-mobility).
    Reactive,
}

/// A prefix behind a vehicle's router, which comes and goes with that router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Network {
    pub prefix: IpEid,
    pub router: IpAddr,
}

/// Traffic that is worthless once it is old. It also passes the packets that wait for release.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Class {
    pub dscp: Vec<u8>,
    #[serde(with = "humantime_serde")]
    pub max_age: Duration,
}

const DEFAULT_SOLICIT_INTERVAL: Duration = Duration::from_millis(10);
const MAX_DSCP: u8 = 63;

impl Default for Rsu {
    fn default() -> Self {
        Self {
            roaming: Vec::new(),
            level: None,
            position: None,
            rings: Vec::new(),
            mode: Mode::Predictive,
            register: true,
            neighbours: Vec::new(),
            itrs: Vec::new(),
            hold: Duration::from_secs(3),
            hold_bytes: 4 << 20,
            hold_bytes_total: 64 << 20,
            hold_margin: Duration::from_millis(2),
            solicit_interval: DEFAULT_SOLICIT_INTERVAL,
            solicit_rate: 5000,
            timeout: Duration::from_secs(3),
            networks: Vec::new(),
            classes: Vec::new(),
        }
    }
}

impl Rsu {
    pub(crate) fn may_roam(&self, eid: IpEid) -> bool {
        self.roaming.iter().any(|roaming| roaming.covers(&eid))
    }

    pub(crate) fn holds(&self) -> bool {
        self.mode == Mode::Predictive && !self.hold.is_zero()
    }

    /// What the kernel's settings say of a router with this table, or without one.
    pub(crate) fn kernel_mode(config: Option<&Self>) -> u8 {
        match config {
            Some(config) if config.holds() => xtr_common::rsu::HOLDING,
            Some(_) => xtr_common::rsu::PLAIN,
            None => xtr_common::rsu::NONE,
        }
    }

    /// `solicit-interval`, if the operator has chosen another. Otherwise the RSU fits its
    /// solicitations to the radio.
    pub(crate) fn fixed_solicit_interval(&self) -> Option<Duration> {
        Some(self.solicit_interval).filter(|&interval| interval != DEFAULT_SOLICIT_INTERVAL)
    }

    pub fn max_age(&self, dscp: u8) -> Option<Duration> {
        let class = self
            .classes
            .iter()
            .find(|class| class.dscp.contains(&dscp))?;
        Some(class.max_age)
    }

    /// A bit for each DSCP that is in a class.
    pub(crate) fn urgent_dscps(&self) -> u64 {
        let all = self.classes.iter().flat_map(|class| &class.dscp);
        all.fold(0, |bits, dscp| bits | 1 << (dscp & MAX_DSCP))
    }

    fn validate_classes(&self) -> Result<(), Invalid> {
        for (index, Class { dscp, max_age }) in self.classes.iter().enumerate() {
            let key = |name| format!("rsu.classes[{index}].{name}");
            require(
                !dscp.is_empty() && dscp.iter().all(|&dscp| dscp <= MAX_DSCP),
                &key("dscp"),
                "list code points from 0 to 63, as in [46]; a TOS byte is four times its code point",
            )?;
            if let Some(twice) = dscp.iter().find(|dscp| {
                self.classes[..index]
                    .iter()
                    .any(|earlier| earlier.dscp.contains(dscp))
            }) {
                return Err(Invalid::new(
                    key("dscp"),
                    format!("{twice} is in an earlier class too; remove it from one"),
                ));
            }
            require(
                !max_age.is_zero() && *max_age <= Duration::from_secs(60),
                &key("max-age"),
                "must be above 0s, and at most 1m",
            )?;
        }
        Ok(())
    }

    pub(super) fn validate(&self, xtr: Option<&Xtr>) -> Result<(), Invalid> {
        let xtr = xtr.ok_or_else(|| {
            Invalid::new(
                "rsu",
                "a road-side unit is also a tunnel router: add an [xtr] table",
            )
        })?;
        require(
            !self.roaming.is_empty(),
            "rsu.roaming",
            "list the EIDs that may appear here, as in [\"10.200.0.7/32\"]",
        )?;
        self.roaming
            .iter()
            .try_for_each(|&eid| xtr.require_access("rsu.roaming", eid))?;
        require_unicast("rsu.neighbours", &self.neighbours)?;
        require(self.rings.len() <= 4, "rsu.rings", "may hold 4 radii")?;
        self.validate_classes()?;
        let ms = Duration::from_millis;
        for (key, value, range) in [
            ("rsu.hold", self.hold, ms(0)..=ms(60_000)),
            ("rsu.hold-margin", self.hold_margin, ms(0)..=ms(10_000)),
            (
                "rsu.solicit-interval",
                self.solicit_interval,
                ms(1)..=ms(1000),
            ),
            ("rsu.timeout", self.timeout, ms(100)..=ms(3_600_000)),
        ] {
            let [least, most] = [*range.start(), *range.end()].map(humantime::format_duration);
            require(
                range.contains(&value),
                key,
                format!("must be from {least} to {most}"),
            )?;
        }
        for (index, Network { prefix, router }) in self.networks.iter().enumerate() {
            for eid in [*prefix, IpEid::host(prefix.instance, *router)] {
                require(
                    self.may_roam(eid),
                    &format!("rsu.networks[{index}]"),
                    format!("{eid} is not in `roaming`; add it"),
                )?;
            }
        }
        Ok(())
    }
}
