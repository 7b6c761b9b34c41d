//! The two bodies that carry a position.

use super::bytes::{DecodeError, Decoded, Reader, flag};
use crate::geo::{Location, Point};

/// The body of RFC 10040 §7, which IS-IS shares.
pub const GEO_BODY: usize = 20;

const UNCERTAINTY: u16 = 0x8000;
const NORTH: u16 = 0x4000;
const EAST: u16 = 0x2000;
const ALTITUDE: u16 = 0x1000;
const ALTITUDE_IN_M: u16 = 0x0800;
const RADIUS: u16 = 0x0400;
const RADIUS_IN_KM: u16 = 0x0200;

const MAS_PER_DEGREE: u32 = 3_600_000;
/// RFC 8060 §4.3.
const NO_ALTITUDE: i32 = i32::MAX;

fn signed(magnitude: i64, positive: bool) -> i64 {
    if positive { magnitude } else { -magnitude }
}

fn metres(centimetres: i64) -> i32 {
    (centimetres as f64 / 100.0).round() as i32
}

/// A radius over 65,535 m is rounded up to kilometres, so that the circle loses no point.
pub fn encode_geo(location: &Location) -> [u8; GEO_BODY] {
    let (latitude, longitude) = location.point.milliarcseconds();
    let angle = |mas: i32| {
        let mas = mas.unsigned_abs();
        (((mas / MAS_PER_DEGREE) << 24) | (mas % MAS_PER_DEGREE)).to_be_bytes()
    };
    let (altitude_flags, altitude) = match location.altitude_cm {
        None => (0, 0),
        Some(cm) => {
            i32::try_from(cm).map_or((ALTITUDE | ALTITUDE_IN_M, metres(cm)), |cm| (ALTITUDE, cm))
        }
    };
    let (radius_flags, radius) = match location.radius_m {
        None => (0, 0),
        Some(m) => {
            let km = u16::try_from(m.div_ceil(1000)).unwrap_or(u16::MAX);
            u16::try_from(m).map_or((RADIUS | RADIUS_IN_KM, km), |m| (RADIUS, m))
        }
    };
    let flags = flag(location.uncertainty_cm.is_some(), UNCERTAINTY)
        | flag(latitude >= 0, NORTH)
        | flag(longitude >= 0, EAST)
        | altitude_flags
        | radius_flags;
    let mut body = [0; GEO_BODY];
    body[0..2].copy_from_slice(&flags.to_be_bytes());
    body[2..4].copy_from_slice(&location.uncertainty_cm.unwrap_or(0).to_be_bytes());
    body[4..8].copy_from_slice(&angle(latitude));
    body[8..12].copy_from_slice(&angle(longitude));
    body[12..16].copy_from_slice(&altitude.to_be_bytes());
    body[16..18].copy_from_slice(&radius.to_be_bytes());
    body
}

/// Reads the first [`GEO_BODY`] bytes, and refuses values that are out of range.
pub fn decode_geo(body: &[u8]) -> Result<Location, DecodeError> {
    read(&mut Reader(body))
}

pub(super) fn read(r: &mut Reader) -> Decoded<Location> {
    const FIELD: &str = "position";
    let flags = r.u16(FIELD)?;
    let has = |mask| flags & mask != 0;
    let uncertainty = r.u16(FIELD)?;
    let mut angle = |positive| {
        let word = r.u32(FIELD)?;
        match word & 0xff_ffff {
            mas @ ..MAS_PER_DEGREE => Ok(signed(
                ((word >> 24) * MAS_PER_DEGREE + mas).into(),
                positive,
            )),
            _ => Err(DecodeError::Invalid(
                "a position has 3,600,000 milliseconds or more in a degree",
            )),
        }
    };
    let point = Point::from_milliarcseconds(angle(has(NORTH))?, angle(has(EAST))?)?;
    let altitude = i64::from(r.u32(FIELD)?.cast_signed());
    let radius = u32::from(r.u16(FIELD)?);
    r.u16(FIELD)?;
    Ok(Location {
        point,
        altitude_cm: has(ALTITUDE).then_some(altitude * if has(ALTITUDE_IN_M) { 100 } else { 1 }),
        uncertainty_cm: has(UNCERTAINTY).then_some(uncertainty),
        radius_m: has(RADIUS).then_some(radius * if has(RADIUS_IN_KM) { 1000 } else { 1 }),
    })
}

/// RFC 8060 §4.3, to the nearest second and metre.
pub(super) fn write_seconds(location: &Location, out: &mut Vec<u8>) {
    let (latitude, longitude) = location.point.milliarcseconds();
    for mas in [latitude, longitude] {
        let seconds = (mas.unsigned_abs() + 500) / 1000;
        out.extend((flag(mas >= 0, 0x8000) | (seconds / 3600) as u16).to_be_bytes());
        out.extend([(seconds / 60 % 60) as u8, (seconds % 60) as u8]);
    }
    let altitude = location
        .altitude_cm
        .map_or(NO_ALTITUDE, |cm| metres(cm).min(NO_ALTITUDE - 1));
    out.extend(altitude.to_be_bytes());
}

pub(super) fn read_seconds(r: &mut Reader) -> Decoded<Location> {
    let mut angle = || {
        let degrees = r.u16("position")?;
        let [minutes @ ..60, seconds @ ..60] = r.array("position")?.map(i64::from) else {
            return Err(DecodeError::Invalid(
                "a position has minutes or seconds of 60 or more",
            ));
        };
        let seconds = i64::from(degrees & 0x7fff) * 3600 + minutes * 60 + seconds;
        Ok(signed(seconds * 1000, degrees & 0x8000 != 0))
    };
    let point = Point::from_milliarcseconds(angle()?, angle()?)?;
    let altitude = r.u32("altitude")?.cast_signed();
    Ok(Location {
        altitude_cm: (altitude != NO_ALTITUDE).then_some(i64::from(altitude) * 100),
        ..point.into()
    })
}
