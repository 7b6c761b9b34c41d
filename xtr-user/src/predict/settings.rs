//! What an operator can say about how a vehicle moves.

use std::{fmt, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::MAX_WINDOW;

/// The kinds of mobility in §4.2 of the draft.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pattern {
    #[default]
    Directional,
    BackAndForth,
    Circular,
    Random,
}

/// How many RSUs get copies besides the vehicle's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LookAhead {
    Rsus(u8),
    /// The whole rest of the list gets them, as in the draft.
    All,
}

/// The keys of `[[xtr.mobility]]` that shape a vehicle's window.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Settings {
    pub pattern: Pattern,
    pub look_ahead: LookAhead,
    /// The age at which evidence starts to widen the window.
    #[serde(with = "humantime_serde")]
    pub stale_after: Duration,
    /// The longest that the RSU just left stays in the window.
    #[serde(with = "humantime_serde")]
    pub linger: Duration,
    /// How long unexpected evidence, such as that of a reversal, may cost extra copies.
    #[serde(with = "humantime_serde")]
    pub settle_time: Duration,
    /// How long the search for a lost vehicle rests on each part of a long path.
    #[serde(with = "humantime_serde")]
    pub sweep_interval: Duration,
    /// How far ahead of a fix to look, at the vehicle's speed.
    #[serde(with = "humantime_serde")]
    pub look_ahead_time: Duration,
    /// A fix that implies more metres a second than this is impossible.
    pub max_speed: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            pattern: Pattern::default(),
            look_ahead: LookAhead::Rsus(2),
            stale_after: Duration::from_secs(1),
            linger: Duration::from_millis(500),
            settle_time: Duration::from_secs(2),
            sweep_interval: Duration::from_millis(250),
            look_ahead_time: Duration::from_secs(3),
            max_speed: 300.0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum SettingsError {
    #[error("{key} must be between {} and 1h", humantime::format_duration(*least))]
    Duration { key: &'static str, least: Duration },
    #[error("max-speed must be a number of metres a second above 0, not {0}")]
    MaxSpeed(f64),
}

const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(3600);

impl Settings {
    /// Checks the settings for the configuration loader. A tracker clamps what this refuses.
    pub(crate) fn validate(&self) -> Result<(), SettingsError> {
        for (key, least, value) in self.clone().durations() {
            if !(least..=LONGEST).contains(value) {
                return Err(SettingsError::Duration { key, least });
            }
        }
        if !(self.max_speed.is_finite() && self.max_speed > 0.0) {
            return Err(SettingsError::MaxSpeed(self.max_speed));
        }
        Ok(())
    }

    /// Bounds the durations, so that they can neither overflow a deadline nor make a timer spin.
    pub(super) fn clamped(mut self) -> Self {
        for (_, least, value) in self.durations() {
            *value = (*value).clamp(least, LONGEST);
        }
        self
    }

    /// Each duration, with its key and its least value.
    fn durations(&mut self) -> [(&'static str, Duration, &mut Duration); 5] {
        [
            ("stale-after", SHORTEST, &mut self.stale_after),
            ("linger", Duration::ZERO, &mut self.linger),
            ("settle-time", Duration::ZERO, &mut self.settle_time),
            ("sweep-interval", SHORTEST, &mut self.sweep_interval),
            ("look-ahead-time", SHORTEST, &mut self.look_ahead_time),
        ]
    }

    /// The look-ahead in live RSUs.
    pub(super) fn depth(&self) -> usize {
        match self.look_ahead {
            LookAhead::Rsus(count) => count.into(),
            LookAhead::All => MAX_WINDOW,
        }
    }

    /// How long a fix stays fresh. Receivers report once a second, so a fix outlives other evidence;
    /// but it says nothing about the time beyond its own look-ahead.
    pub(super) fn fix_lifetime(&self) -> Duration {
        (self.stale_after * 2).min(self.look_ahead_time)
    }
}

impl Serialize for LookAhead {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Rsus(count) => serializer.serialize_u8(*count),
            Self::All => serializer.serialize_str("all"),
        }
    }
}

impl<'de> Deserialize<'de> for LookAhead {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(LookAheadVisitor)
    }
}

struct LookAheadVisitor;

impl de::Visitor<'_> for LookAheadVisitor {
    type Value = LookAhead;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let most = MAX_WINDOW - 1;
        write!(f, "a number of RSUs from 0 to {most}, or \"all\"")
    }

    fn visit_i64<E: de::Error>(self, count: i64) -> Result<LookAhead, E> {
        match u8::try_from(count) {
            Ok(count) if usize::from(count) < MAX_WINDOW => Ok(LookAhead::Rsus(count)),
            _ => Err(E::invalid_value(de::Unexpected::Signed(count), &self)),
        }
    }

    fn visit_u64<E: de::Error>(self, count: u64) -> Result<LookAhead, E> {
        self.visit_i64(i64::try_from(count).unwrap_or(i64::MAX))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<LookAhead, E> {
        match text.parse() {
            Ok(count) => self.visit_i64(count),
            Err(_) if text.eq_ignore_ascii_case("all") => Ok(LookAhead::All),
            Err(_) => Err(E::invalid_value(de::Unexpected::Str(text), &self)),
        }
    }
}
