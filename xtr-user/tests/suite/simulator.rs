//! Whole networks in virtual time. None of these tests needs root.

mod handovers;
mod journeys;
mod routing;
