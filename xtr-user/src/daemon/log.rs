//! Structured logs on standard error, one line an event.

use std::io::{self, Write};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Registry, fmt, prelude::*, reload};

use crate::{
    config::node::{LogFormat, LogLevel},
    printable::escape,
};

/// The running node's log, whose level a reload can change.
pub struct Log(reload::Handle<LevelFilter, Registry>);

impl Log {
    pub fn start(level: LogLevel, format: LogFormat) -> Self {
        let (filter, handle) = reload::Layer::new(filter(level));
        // Reporting a closed standard error on standard error would panic.
        let lines = fmt::layer().log_internal_errors(false);
        let lines = match format {
            LogFormat::Text => lines.with_writer(|| OneLine(io::stderr())).boxed(),
            LogFormat::Json => (lines.json().flatten_event(true).with_writer(io::stderr)).boxed(),
        };
        // It fails only if this process has a subscriber already, which then serves.
        let _ = Registry::default().with(filter).with(lines).try_init();
        Self(handle)
    }

    pub(super) fn set_level(&self, level: LogLevel) {
        let _ = self.0.reload(filter(level));
    }
}

/// Prints warnings plainly, for the commands that keep no log.
pub fn show_warnings() {
    let lines = fmt()
        .with_max_level(LevelFilter::WARN)
        .log_internal_errors(false);
    let lines = lines.with_writer(|| OneLine(io::stderr()));
    let _ = lines.without_time().with_target(false).try_init();
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    }
}

/// Escapes control characters, so that a name from the network cannot forge a line of the log. It
/// relies on each event arriving in one write.
struct OneLine<W>(W);

impl<W: Write> Write for OneLine<W> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event);
        let line = format!("{}\n", escape(text.trim_end_matches('\n')));
        self.0.write_all(line.as_bytes())?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_stays_on_one_line() {
        let mut log = OneLine(Vec::new());
        log.write_all(b"INFO name=a\nERROR forged\n").unwrap();
        assert_eq!(log.0, b"INFO name=a\\nERROR forged\n");
    }
}
