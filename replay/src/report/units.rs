//! Numbers as people read them.

use indicatif::{BinaryBytes, HumanCount};

pub fn count(count: u64) -> String {
    HumanCount(count).to_string()
}

pub fn bytes(bytes: u64) -> String {
    BinaryBytes(bytes).to_string().replace(".00", "")
}

pub fn percent(ratio: f64) -> String {
    format!("{:.2}%", 100.0 * ratio)
}

pub fn duration(ns: f64) -> String {
    scaled(ns, &[" ns", " µs", " ms", " s"])
}

pub fn rounded(count: f64) -> String {
    scaled(count, &["", "k", "M", "G"])
}

/// Three significant digits at most, in the largest unit that fits. Units are 1000 apart.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= 1000.0;
        unit += 1;
    }
    let shift = 10_f64.powi(i32::from(value < 100.0) + i32::from(value < 10.0));
    format!("{}{}", (value * shift).round() / shift, units[unit])
}
