//! The tests of the real binary, a file per topic.

mod config;
mod doctor;
mod install;
mod lab;
mod predict;
mod supervisor;
mod support;
mod web;
