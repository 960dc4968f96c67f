//! Samples, gathered by row and column, and printed as a Markdown table.

use std::time::Duration;

#[derive(Default)]
pub struct Figures {
    rows: Vec<String>,
    columns: Vec<String>,
    samples: Vec<(String, String, f64)>,
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Figures {
    pub fn add(&mut self, row: &str, column: &str, value: f64) {
        for (names, name) in [(&mut self.rows, row), (&mut self.columns, column)] {
            if !names.iter().any(|known| known == name) {
                names.push(name.into());
            }
        }
        self.samples.push((row.into(), column.into(), value));
    }

    pub fn median(&self, row: &str, column: &str) -> f64 {
        median(self.values(row, column))
    }

    pub fn print(&self) {
        println!("| | {} |\n|---|{}", self.columns.join(" | "), "---|".repeat(self.columns.len()));
        for row in &self.rows {
            let cells: Vec<_> =
                self.columns.iter().map(|column| cell(self.values(row, column))).collect();
            println!("| {row} | {} |", cells.join(" | "));
        }
    }

    fn values(&self, row: &str, column: &str) -> Vec<f64> {
        let here = self.samples.iter().filter(|sample| sample.0 == row && sample.1 == column);
        here.map(|sample| sample.2).collect()
    }
}

fn cell(mut values: Vec<f64>) -> String {
    values.sort_by(f64::total_cmp);
    let Some(&middle) = values.get(values.len() / 2) else { return String::new() };
    let digits = [100.0, 10.0].iter().filter(|bound| middle.abs() < **bound).count();
    match values[..] {
        [least, .., greatest] => {
            format!("{middle:.digits$} ({least:.digits$}–{greatest:.digits$})")
        }
        _ => format!("{middle:.digits$}"),
    }
}
