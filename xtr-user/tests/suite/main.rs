//! The tests of the real binary, a file per topic.

mod lab;
mod support;
