//! Whole networks in virtual time. None of these tests needs root.

mod journeys;
mod routing;
