//! The journeys that have names.

use std::time::Duration;

use super::{Family, Journey, Mode, Riders, Rlocs, Traffic, rsu_name, stops};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// From one end of a line to the other
    Line,
    /// To the end of a line and back
    Shuttle,
    /// Round a ring, and on past the start
    Loop,
    /// Along a line, and off it at a junction
    Junction,
    /// Many hosts, registered to the name of their train
    Passengers,
    /// Two trains on one line, listening to one group
    Multicast,
}

impl Scenario {
    pub(crate) fn fewest_rsus(self) -> usize {
        match self {
            Self::Junction => 4,
            Self::Loop | Self::Multicast => 3,
            Self::Line | Self::Shuttle | Self::Passengers => 2,
        }
    }

    /// With `handovers`, a train that runs out of track turns back; without, it makes the trip
    /// that shows the scenario. `rsus` is raised to what the scenario needs.
    pub fn journey(self, rsus: usize, handovers: Option<usize>, dwell: Duration) -> Journey {
        let rsus = rsus.max(self.fewest_rsus());
        let mut journey = Journey {
            mode: Mode::Predictive,
            rsus,
            vehicles: Vec::new(),
            riders: Riders::Host,
            traffic: Traffic::Unicast,
            records: Vec::new(),
            pattern: "directional",
            family: Family::Ipv4,
            rlocs: Rlocs::Ipv4,
            gap: Duration::from_millis(80),
            overlap: Duration::from_millis(20),
            fade: Duration::ZERO,
            radio: Vec::new(),
            messages_lost_percent: 0,
            second_itr: None,
            delay: Duration::from_millis(20),
            rate: 1000,
            uplink_rate: None,
            silent: false,
            tcp: true,
            stations: false,
            rtr: false,
            killed: Vec::new(),
            lead_in: Vec::new(),
            rsu_settings: "",
            probe_interval: None,
            web: None,
            replay: None,
            other_build: None,
        };
        let mut track: Vec<usize> = (0..rsus).collect();
        let list = |rsus: std::ops::Range<usize>| rsus.map(rsu_name).collect::<Vec<_>>().join(",");
        match self {
            Self::Junction => {
                let branch = rsus.div_ceil(4)..rsus.div_ceil(4) + rsus / 2;
                let (before, after) = (list(0..branch.start), list(branch.end..rsus));
                journey.records = vec![format!("{before},({}),{after}", list(branch.clone()))];
                track.truncate(branch.end);
            }
            Self::Passengers => {
                journey.riders = Riders::Passengers(20);
                journey.records = vec![list(0..rsus)];
            }
            Self::Multicast => journey.traffic = Traffic::Multicast,
            Self::Line | Self::Shuttle | Self::Loop => {}
        }
        // The second train of a multicast runs ahead of the first.
        let leads: &[usize] = match self {
            Self::Multicast => &[0, rsus / 3],
            _ => &[0],
        };
        let (last, lead) = (track.len() - 1, leads[leads.len() - 1]);
        let handovers = handovers.unwrap_or(match self {
            Self::Shuttle => 2 * last,
            Self::Loop => rsus + 2,
            _ => last - lead,
        });
        if self == Self::Loop {
            journey.pattern = "circular";
        } else if self == Self::Shuttle || lead + handovers > last {
            journey.pattern = "back-and-forth";
            track.extend((1..last).rev());
        }
        for &lead in leads {
            let visited = track.iter().copied().cycle().skip(lead);
            journey
                .vehicles
                .push(stops(visited.take(handovers + 1), dwell));
        }
        journey
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visits(journey: &Journey) -> Vec<usize> {
        journey.vehicles[0].iter().map(|stop| stop.rsu).collect()
    }

    #[test]
    fn a_train_that_runs_out_of_track_turns_back() {
        let journey = Scenario::Line.journey(3, Some(6), Duration::from_secs(1));
        assert_eq!(visits(&journey), [0, 1, 2, 1, 0, 1, 2]);
        assert_eq!(journey.pattern, "back-and-forth");
    }

    #[test]
    fn a_junction_leads_off_the_main_line() {
        let journey = Scenario::Junction.journey(6, None, Duration::from_secs(1));
        assert_eq!(journey.records, ["A,B,(C,D,E),F"]);
        assert_eq!(visits(&journey), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn every_scenario_is_a_legal_journey_at_every_size() {
        for &scenario in <Scenario as clap::ValueEnum>::value_variants() {
            for rsus in 0..12 {
                let journey = scenario.journey(rsus, None, Duration::from_secs(1));
                journey.check().unwrap();
                assert!(journey.handovers() > 0);
                assert!(!journey.records.iter().any(|list| list.ends_with(',')));
            }
        }
    }
}
