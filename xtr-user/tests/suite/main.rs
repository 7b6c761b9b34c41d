//! The tests of the real binary, a file per topic.

mod config;
mod decode;
mod demo;
mod doctor;
mod fixtures;
mod install;
mod isis;
mod journeys;
mod lab;
mod mapping;
mod operations;
mod position;
mod predict;
mod radio;
mod released;
mod roaming;
mod route;
mod routing;
mod simulator;
mod supervisor;
mod support;
mod web;
