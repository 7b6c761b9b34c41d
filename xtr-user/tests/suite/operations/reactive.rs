//! A reactive RSU that is restarted.

use xtr::lab::Signal;

use super::*;
use crate::support::root;

#[test]
fn a_restarted_rsu_does_not_take_back_a_vehicle_that_has_moved_on() -> Result<()> {
    if !root() {
        return Ok(());
    }
    let mut net = Network::new(2, "")?;
    for rsu in &mut net.rsus {
        let reactive = format!("{}\nmode = 'reactive'\ntimeout = '1s'", rsu.config);
        rsu.node.set_config(&reactive)?;
        rsu.node.restart(Signal::SIGTERM)?;
    }
    let (host, train) = (net.host_a.netns.clone(), net.train.netns.clone());
    // The train speaks as it arrives, and is silent from then on.
    let arrive = || {
        UdpFlow::new(&train, &host, "10.1.0.2")?.warmed_up()?;
        UdpFlow::new(&host, &train, TRAIN)?.warmed_up()
    };
    arrive()?;
    net.rsus[0].node.stop(Signal::SIGUSR2)?;
    net.radio.tune(0, &[1], Duration::ZERO)?;
    let downlink = arrive()?.spawn(RATE);

    net.rsus[0].node.restart(Signal::SIGUSR2)?;
    says(&net.rsus[0].node.log(), "adopting");
    let forgotten = |shown: &Value| shown["stations"][0].is_null();
    net.rsus[0].node.wait_for(Topic::Vehicles, forgotten)?;
    // A second more, for whatever it then tells the Map-Server.
    downlink.let_pass(RATE.into())?;
    nothing_lost([downlink])
}
