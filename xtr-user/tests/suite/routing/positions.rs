//! Positions at a tunnel router: whom an ETR tells, and what an ITR makes of a fix.

use std::{collections::BTreeSet, process::Command};

use anyhow::Result;
use serde_json::json;
use xtr::{
    daemon::role::Topic,
    geo::Point,
    lab::{binary, wait_until},
};

use super::{net::*, packets::*};

#[test]
fn an_etr_gives_its_position_only_to_its_readers() -> Result<()> {
    needs_root!();
    let net = Net::new()?;
    let site = net.site(1)?;
    let config = |policy: &str| {
        let router = site.unaided("rlocs = ['198.18.1.2']");
        format!(
            "{router}[xtr.position]\nregister = true\n{policy}\n[position]\nfixed = '50.8798, 4.4716'"
        )
    };
    let [etr] = start([(&site, config("readers = ['198.18.1.1']"))])?;
    let answer = || {
        let mut lig = Command::new(binary()?);
        let output =
            (net.core).output(lig.args(["lig", "10.1.0.2", "--resolver", "198.18.1.2"]))?;
        assert!(output.status.success(), "{output:?}");
        anyhow::Ok(String::from_utf8(output.stdout)?)
    };
    wait_until("the position", || {
        Ok(answer()?.contains("geo:50.8798,4.4716"))
    })?;
    reload(&etr, &config("readers = ['198.18.9.9']"))?;
    assert!(!answer()?.contains("geo:"));
    reload(&etr, &config("readers = ['198.18.9.9']\nblur = 5000"))?;
    let blurred = answer()?;
    assert!(
        blurred.contains(";r=") && !blurred.contains("50.8798"),
        "{blurred}"
    );
    Ok(())
}

#[test]
fn rings_narrow_the_window_and_a_stale_or_impossible_fix_widens_it() -> Result<()> {
    needs_root!();
    const VEHICLE: &str = "10.9.0.7";
    let net = Net::new()?;
    let site = net.site(1)?;
    let (server, [itr]) = net.start([(&site, site.config(V4, "probe-interval = '0s'"))])?;
    let (host, _) = Tap::around(&site)?;
    let east = |metres| Point::new(50.88, 4.47).unwrap().destination(90.0, metres);
    let rloc = |rsu: u32| format!("198.18.7.{rsu}");
    // Each fix differs by a few centimetres, or it would be no news.
    let mut jitter = 0.0;
    let mut fix = |rings: &[u32], metres: f64| {
        let entry = |rsu: u32| {
            let at = east(200.0 * f64::from(rsu));
            let rings: String = rings.iter().map(|r| format!(",geo:{at};r={r}")).collect();
            format!("list({}{rings})", rloc(rsu))
        };
        let path = (1..=9).map(entry).collect::<Vec<_>>().join(",");
        jitter = 0.05 - jitter;
        let here = format!("geo:{}", east(metres + jitter));
        register(&net, &server, &[VEHICLE, "--rle", &path, "--rloc", &here])
    };
    let window = || anyhow::Ok(itr.show(Topic::Vehicles)?["vehicles"][0]["window"].clone());
    let is_wide = || Ok(window()?.as_array().is_some_and(|rsus| rsus.len() >= 3));
    let packet = Ip::udp("10.1.0.2", VEHICLE, 1, b"");
    fix(&[300], 1030.0)?;
    host.send(&packet)?;

    for (rings, rsus, impossible) in [(&[300][..], &[5, 6][..], true), (&[300, 80], &[5], false)] {
        let wanted: BTreeSet<_> = rsus.iter().map(|&rsu| rloc(rsu)).collect();
        wait_until("a parked vehicle's window", || {
            fix(rings, 1030.0)?;
            Ok(window()? == json!(wanted))
        })?;
        let mut metres = 1030.0;
        wait_until("a wider window", || {
            if impossible {
                metres = if metres == 230.0 { 1630.0 } else { 230.0 };
                fix(rings, metres)?;
            }
            is_wide()
        })?;
    }
    Ok(())
}
