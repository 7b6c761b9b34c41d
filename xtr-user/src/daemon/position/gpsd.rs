//! The client side of gpsd_json(5).

use serde::Deserialize;

use crate::{
    control::position::Reading,
    geo::{Fix, Point},
};

/// This command makes gpsd send its reports as JSON.
pub const WATCH: &[u8] = b"?WATCH={\"enable\":true,\"json\":true};\n";

#[derive(Deserialize)]
#[serde(tag = "class")]
enum Report {
    #[serde(rename = "TPV")]
    Position(Tpv),
    #[serde(other)]
    Other,
}

/// gpsd's report of time, position and velocity.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Tpv {
    device: String,
    /// 0 means not known yet, and 1 no fix. Otherwise it is the number of dimensions of the fix.
    mode: u8,
    status: Option<u8>,
    time: Option<String>,
    lat: Option<f64>,
    lon: Option<f64>,
    #[serde(rename = "altMSL")]
    sea_level: Option<f64>,
    /// gpsd gave the altitude under this name before version 3.20.
    alt: Option<f64>,
    speed: Option<f64>,
    track: Option<f64>,
}

/// The status of a position that comes from dead reckoning alone.
const RECKONED: u8 = 5;

pub fn read(line: &str) -> anyhow::Result<Option<Reading>> {
    let Report::Position(tpv) = serde_json::from_str(line)? else {
        return Ok(None);
    };
    let fix = match (tpv.mode, tpv.lat.zip(tpv.lon)) {
        (1, _) => None,
        _ if tpv.status == Some(RECKONED) => None,
        (2.., Some((latitude, longitude))) => {
            let altitude = tpv.sea_level.or(tpv.alt).filter(|_| tpv.mode > 2);
            Some(Fix::measured(
                Point::new(latitude, longitude)?,
                altitude,
                tpv.speed,
                tpv.track,
            ))
        }
        _ => return Ok(None),
    };
    Ok(Some(Reading {
        receiver: tpv.device,
        stamp: tpv.time,
        fix,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_measured_position_is_a_fix() {
        let tpv = |rest| read(&format!(r#"{{"class":"TPV","lat":1.5,"altMSL":7,{rest}}}"#));
        let fix = |rest| {
            tpv(rest)
                .unwrap()
                .map(|r| r.fix.map(|fix| fix.location.to_string()))
        };
        assert_eq!(fix(r#""mode":3,"lon":2"#), Some(Some("1.5,2;alt=7".into())));
        assert_eq!(fix(r#""mode":2,"lon":2"#), Some(Some("1.5,2".into())));
        assert_eq!(fix(r#""mode":1,"lon":2"#), Some(None));
        assert_eq!(fix(r#""mode":3,"lon":2,"status":5"#), Some(None));
        assert_eq!(fix(r#""mode":3"#), None);
        assert!(tpv(r#""mode":3,"lon":200"#).is_err() && read("$GPGGA").is_err());
        assert_eq!(read(r#"{"class":"SKY","time":5}"#).unwrap(), None);
    }
}
