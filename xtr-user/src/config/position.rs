//! `[position]`: where the node learns its position, and whom it tells.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Invalid, peer::MapServer};
use crate::{geo::Location, wire::Eid};

const MAX_EIDS: usize = 1024;
const TCP: &str = "tcp://";
const BAUD_RATES: [u32; 9] = [
    4800, 9600, 19200, 38400, 57600, 115_200, 230_400, 460_800, 921_600,
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Position {
    pub fixed: Option<Location>,
    pub gpsd: Option<String>,
    pub nmea: Option<String>,
    pub baud: Option<u32>,
    #[serde(with = "humantime_serde")]
    pub max_age: Duration,
    /// Metres.
    pub blur: Option<u32>,
    pub register_as: Vec<Eid>,
    pub map_servers: Vec<MapServer>,
    #[serde(with = "humantime_serde")]
    pub interval: Duration,
    /// Zero turns it off.
    #[serde(with = "humantime_serde")]
    pub heartbeat: Duration,
    /// Metres.
    pub min_movement: u32,
    #[serde(with = "humantime_serde")]
    pub ttl: Duration,
}

/// A receiver that has to be read.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Stream {
    Gpsd(String),
    NmeaTcp(String),
    NmeaDevice(PathBuf, Option<u32>),
}

impl Default for Position {
    fn default() -> Self {
        Self {
            fixed: None,
            gpsd: None,
            nmea: None,
            baud: None,
            max_age: Duration::from_secs(5),
            blur: None,
            register_as: Vec::new(),
            map_servers: Vec::new(),
            interval: Duration::from_secs(1),
            heartbeat: Duration::from_secs(1),
            min_movement: 10,
            ttl: Duration::from_mins(1),
        }
    }
}

impl Position {
    /// `None` for a fixed position.
    pub(crate) fn stream(&self) -> Option<Stream> {
        let nmea = self.nmea.as_ref().map(|nmea| match nmea.strip_prefix(TCP) {
            Some(address) => Stream::NmeaTcp(address.into()),
            None => Stream::NmeaDevice(nmea.into(), self.baud),
        });
        nmea.or(self.gpsd.clone().map(Stream::Gpsd))
    }

    pub(super) fn validate(&mut self, directory: &Path) -> Result<(), Invalid> {
        self.validate_source(directory)?;
        let day = Duration::from_hours(24);
        for (key, value, least) in [
            ("max-age", self.max_age, Duration::from_millis(100)),
            ("interval", self.interval, Duration::from_millis(10)),
            ("heartbeat", self.heartbeat, Duration::ZERO),
            ("ttl", self.ttl, Duration::from_secs(1)),
        ] {
            let least_text = humantime::format_duration(least);
            check(
                (least..=day).contains(&value),
                key,
                format!("must be from {least_text} to 24h"),
            )?;
        }
        let blur = self.blur.unwrap_or(1);
        check(
            (1..=10_000_000).contains(&blur),
            "blur",
            "must be from 1 to 10000000 metres",
        )?;
        check(
            self.register_as.len() <= MAX_EIDS,
            "register-as",
            format!("takes at most {MAX_EIDS} EIDs"),
        )?;
        check(
            self.register_as.is_empty() || !self.map_servers.is_empty(),
            "register-as",
            "needs a [[position.map-servers]] table that says where to register",
        )?;
        check(
            self.map_servers.is_empty() || !self.register_as.is_empty(),
            "map-servers",
            "needs register-as, the EIDs whose position this is",
        )?;
        for (index, server) in self.map_servers.iter().enumerate() {
            let key = |name| format!("map-servers[{index}].{name}");
            check(
                !server.plain_locators,
                &key("plain-locators"),
                "would leave the position out; remove it",
            )?;
            check(
                server.proxy_reply,
                &key("proxy-reply"),
                "must stay on: [position] answers no Map-Requests",
            )?;
        }
        MapServer::validate_all(&mut self.map_servers, "position.map-servers", directory)
    }

    fn validate_source(&mut self, directory: &Path) -> Result<(), Invalid> {
        let sources = [
            self.fixed.is_some(),
            self.gpsd.is_some(),
            self.nmea.is_some(),
        ];
        if sources.into_iter().filter(|&given| given).count() != 1 {
            return Err(Invalid::new(
                "position",
                "needs exactly one of fixed, gpsd and nmea",
            ));
        }
        let stream = self.stream();
        match &stream {
            Some(Stream::Gpsd(address)) => {
                check(
                    is_host_and_port(address),
                    "gpsd",
                    "must be a host and a port, as in \"localhost:2947\"",
                )?;
            }
            Some(Stream::NmeaTcp(address)) => {
                check(
                    is_host_and_port(address),
                    "nmea",
                    "needs a host and a port, as in \"tcp://192.0.2.9:10110\"",
                )?;
            }
            Some(Stream::NmeaDevice(path, _)) => {
                let text = path.to_string_lossy();
                check(
                    !text.is_empty() && !text.contains("://") && !is_host_and_port(&text),
                    "nmea",
                    "must be the path of a device or FIFO, or \"tcp://host:port\"",
                )?;
                self.nmea = Some(directory.join(path).to_string_lossy().into());
            }
            None => {}
        }
        let Some(baud) = self.baud else { return Ok(()) };
        check(
            matches!(stream, Some(Stream::NmeaDevice(..))),
            "baud",
            "applies only when nmea is a serial device",
        )?;
        check(
            BAUD_RATES.contains(&baud),
            "baud",
            format!("must be one of {BAUD_RATES:?}"),
        )
    }
}

fn check(holds: bool, key: &str, message: impl ToString) -> Result<(), Invalid> {
    holds
        .then_some(())
        .ok_or_else(|| Invalid::new(format!("position.{key}"), message))
}

fn is_host_and_port(text: &str) -> bool {
    text.rsplit_once(':').is_some_and(|(host, port)| {
        let name = !host.is_empty() && !host.contains([':', '/', ' ']);
        port.parse::<u16>().is_ok_and(|port| port != 0)
            && (name || text.parse::<std::net::SocketAddr>().is_ok())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Position, String> {
        let mut position: Position = toml::from_str(text).map_err(|e| e.to_string())?;
        position
            .validate(Path::new("/etc/xtr"))
            .map_err(|e| format!("{e:?}"))?;
        Ok(position)
    }

    #[test]
    fn each_source_is_understood() {
        for (text, stream) in [
            ("fixed = '50.88, 4.47'", None),
            (
                "gpsd = '[::1]:2947'",
                Some(Stream::Gpsd("[::1]:2947".into())),
            ),
            (
                "nmea = 'tcp://gnss:10110'",
                Some(Stream::NmeaTcp("gnss:10110".into())),
            ),
            (
                "nmea = 'gps'\nbaud = 9600",
                Some(Stream::NmeaDevice("/etc/xtr/gps".into(), Some(9600))),
            ),
        ] {
            assert_eq!(read(text).unwrap().stream(), stream);
        }
    }

    #[test]
    fn mistakes_name_their_remedy() {
        for (text, cause) in [
            ("", "exactly one"),
            ("fixed = '1,2'\ngpsd = 'a:1'", "exactly one"),
            ("fixed = '91,2'", "swapped"),
            ("gpsd = 'localhost'", "a host and a port"),
            ("nmea = 'udp://a:1'", "device or FIFO"),
            ("nmea = 'gnss:10110'", "device or FIFO"),
            ("nmea = 'gps'\nbaud = 9601", "must be one of"),
            ("gpsd = 'a:1'\nbaud = 9600", "serial device"),
            ("fixed = '1,2'\nttl = '0s'", "from 1s to 24h"),
            ("fixed = '1,2'\nblur = 0", "from 1 to"),
            (
                "fixed = '1,2'\nregister-as = ['10.0.0.1']",
                "where to register",
            ),
            (
                "fixed = '1,2'\n[[map-servers]]\naddress = '::1'\nkey = 'k'",
                "needs register-as",
            ),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
