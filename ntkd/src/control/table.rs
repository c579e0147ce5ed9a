//! Aligned columns, and the cells that several tables have.

use std::fmt::Display;

use crate::log::plain;

/// A longer cell shifts its own row, and no other. Another router may send one of any length.
const WIDEST: usize = 200;

/// The widths of a table's columns. Every row is measured before the first is drawn.
#[derive(Default)]
pub struct Columns(Vec<usize>);

impl Columns {
    pub fn measure(&mut self, row: &[String]) {
        self.0.resize(self.0.len().max(row.len()), 0);
        for (cell, width) in row.iter().zip(&mut self.0) {
            *width = plain(cell).chars().count().min(WIDEST).max(*width);
        }
    }

    pub fn line(&self, row: &[String]) -> String {
        let cells: String = row.iter().zip(&self.0).map(|(cell, &width)| format!("{:width$}  ", plain(cell))).collect();
        format!("{}\n", cells.trim_end())
    }
}

pub fn render(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    align(&[], Vec::from_iter(rows))
}

pub fn with_header(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    align(header, Vec::from_iter(rows))
}

/// Not generic, so that each table adds little code.
fn align(header: &[&str], mut rows: Vec<Vec<String>>) -> String {
    if !header.is_empty() {
        rows.insert(0, header.iter().map(|&title| title.to_owned()).collect());
    }
    let mut columns = Columns::default();
    for row in &rows {
        columns.measure(row);
    }
    rows.iter().map(|row| columns.line(row)).collect()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

pub fn bit_rate(bits: u64) -> String {
    let (scale, unit) = if bits < 1_000_000 { (1e3, "kbit/s") } else { (1e6, "Mbit/s") };
    format!("{} {unit}", (bits as f64 / scale * 10.0).round() / 10.0)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_huge_cell_widens_only_its_own_row() {
        let table = super::render([vec!["a".repeat(70_000), "b".into()], vec!["c".into(), "d".into()]]);
        assert_eq!(Vec::from_iter(table.lines().map(str::len)), [70_003, 203]);
    }
}
