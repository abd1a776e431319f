//! What the benchmark prints.

use std::time::Duration;

use indicatif::HumanBytes;
use itertools::Itertools;
use shoal::Result;

use crate::Options;

pub struct Measurement {
    pub postgres: Duration,
    pub shoal: Duration,
    pub bytes_shuffled: u64,
}

pub fn heading(Options { scale, workers, runs, .. }: &Options, layout: &str, path: &str) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    println!("\nTPC-H at scale {scale}, {layout} layout, {path}, {workers} workers on {cores} cores, best of {runs}\n");
}

pub fn cache(bytes: u64, filling: Duration) {
    println!("The caches hold {}, filled in {filling:.1?}\n", HumanBytes(bytes));
}

pub fn columns() {
    println!("{:<6}{:>14}{:>12}{:>8}{:>14}", "query", "PostgreSQL", "Shoal", "ratio", "shuffled");
}

pub fn query(number: usize, outcome: &Result<Measurement>) {
    match outcome {
        Ok(Measurement { postgres, shoal, bytes_shuffled }) => {
            let shuffled = HumanBytes(*bytes_shuffled).to_string();
            println!("Q{number:<5}{}{shuffled:>14}", times(postgres.as_secs_f64(), shoal.as_secs_f64()));
        }
        Err(error) => println!("Q{number:<5}FAILED: {error}"),
    }
}

pub fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

/// Gives the ratio of the means.
pub fn summary(measurements: &[Measurement], checked_officially: bool) -> Option<f64> {
    if measurements.is_empty() {
        return None;
    }
    let mean =
        |time: fn(&Measurement) -> Duration| geometric_mean(measurements.iter().map(|it| time(it).as_secs_f64()));
    let (postgres, shoal) = (mean(|each| each.postgres), mean(|each| each.shoal));
    println!("{:<6}{}\n", "mean", times(postgres, shoal));
    let official = if checked_officially { " and the official ones" } else { "" };
    println!("{} answers equal PostgreSQL's{official}.", measurements.len());
    println!("Geometric-mean ratio over those, Shoal's time to PostgreSQL's: {:.2}", shoal / postgres);
    Some(shoal / postgres)
}

pub fn memory(peaks: &[(String, Option<u64>)]) {
    let peak = |bytes: &Option<u64>| bytes.map_or_else(|| "gone".to_owned(), |bytes| HumanBytes(bytes).to_string());
    println!("Peak RSS: {}", peaks.iter().map(|(node, bytes)| format!("{node} {}", peak(bytes))).join(", "));
}

pub fn bloom(bytes_without: u64, bytes_with: u64) {
    let (without, with) = (HumanBytes(bytes_without), HumanBytes(bytes_with));
    let factor = bytes_without as f64 / bytes_with.max(1) as f64;
    println!(
        "A selective hash join shuffles {without} with shoal.bloom off and {with} with it on: {factor:.1} times less"
    );
}

pub fn times(postgres_seconds: f64, shoal_seconds: f64) -> String {
    format!(
        "{:>11.1} ms{:>9.1} ms{:>8.2}",
        postgres_seconds * 1e3,
        shoal_seconds * 1e3,
        shoal_seconds / postgres_seconds
    )
}
