//! What the topics share.

use std::io::Write;

/// Says that this test is skipped for want of `what`; in CI, fails it instead.
pub fn skip(what: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let in_ci = std::env::var("CI").is_ok_and(|ci| ci == "true");
    assert!(!in_ci, "{test} needs {what}");
    // Unlike eprintln!, this is not captured by the test harness.
    writeln!(std::io::stderr(), "SKIPPED {test}: it needs {what}").ok();
}

/// Whether this test may make namespaces: `if !root() { return Ok(()); }`.
pub fn root() -> bool {
    let root = nix::unistd::geteuid().is_root();
    if !root {
        skip("root");
    }
    root
}

/// Whether a peer program is on the PATH.
pub fn program(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|directory| directory.join(name).is_file());
    if !found {
        skip(name);
    }
    found
}
