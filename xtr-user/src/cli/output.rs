//! What the commands print with.

use std::io::{self, Write};

use serde::Serialize;

pub(crate) use crate::printable::escape;

/// Standard output. Write to it with `writeln!(out, ..)?`: when the reader has gone, as `head`
/// does, that error ends the command quietly, where `println!` would panic.
pub struct Output {
    /// Whether `--json` was given.
    pub json: bool,
    pub(super) closed: bool,
}

impl Output {
    pub(crate) fn print_json(&mut self, value: &impl Serialize) -> io::Result<()> {
        writeln!(self, "{}", serde_json::to_string_pretty(value)?)
    }

    /// `value` with `--json`, and otherwise `text`.
    pub fn report(&mut self, value: &impl Serialize, text: &str) -> io::Result<()> {
        match self.json {
            true => self.print_json(value),
            false => writeln!(self, "{}", text.trim_end()),
        }
    }

    fn watch<T>(&mut self, result: io::Result<T>) -> io::Result<T> {
        if let Err(error) = &result {
            self.closed |= error.kind() == io::ErrorKind::BrokenPipe;
        }
        result
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.watch(io::stdout().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.watch(io::stdout().flush())
    }
}

/// Aligned columns. Cells are escaped as they come in.
#[derive(Default)]
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    /// `Table::default()` has no heading.
    pub fn new(heading: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self::default();
        table.row(heading);
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        let cells = cells.into_iter();
        self.rows
            .push(cells.map(|c| escape(&c.to_string()).into()).collect());
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        /// A longer cell pushes only its own row out of line.
        const WIDEST: usize = 60;
        let mut widths = Vec::new();
        for row in &self.rows {
            widths.resize(widths.len().max(row.len()), 0);
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.chars().count().clamp(*width, WIDEST);
            }
        }
        for row in &self.rows {
            let cells = row.iter().zip(&widths);
            let line: String = cells.map(|(c, &width)| format!("{c:width$}  ")).collect();
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_cells_stay_text() {
        let mut table = Table::new(["NAME", "N"]);
        table.row(["Liège\n", "1"]);
        assert_eq!(table.to_string(), "NAME     N\nLiège\\n  1\n");
    }
}
