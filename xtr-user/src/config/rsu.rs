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
            hold: Duration::from_millis(400),
            hold_bytes: 4 << 20,
            hold_bytes_total: 64 << 20,
            hold_margin: Duration::from_millis(2),
            solicit_interval: Duration::from_millis(10),
            solicit_rate: 5000,
            timeout: Duration::from_secs(3),
            networks: Vec::new(),
        }
    }
}

impl Rsu {
    pub fn may_roam(&self, eid: IpEid) -> bool {
        self.roaming.iter().any(|roaming| roaming.covers(&eid))
    }

    pub fn holds(&self) -> bool {
        self.mode == Mode::Predictive && !self.hold.is_zero()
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
        let ms = Duration::from_millis;
        for (key, value, range) in [
            ("rsu.hold", self.hold, ms(0)..=ms(10_000)),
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
