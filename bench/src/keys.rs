//! Seeded sequences of page numbers, made before any clock starts.

use fastrand::Rng;

/// YCSB's skew.
const ZIPF_EXPONENT: f64 = 0.99;

/// Every page once.
pub fn shuffled(pages: u64) -> Vec<u32> {
    let mut order: Vec<u32> = (0..pages as u32).collect();
    Rng::with_seed(pages).shuffle(&mut order);
    order
}

pub fn uniform(pages: u64, count: usize) -> Vec<u32> {
    let mut random = Rng::with_seed(1);
    (0..count).map(|_| random.u32(..pages as u32)).collect()
}

/// The popular pages are scattered over the file.
pub fn zipf(pages: u64, count: usize) -> Vec<u32> {
    let mut total = 0.0;
    let running_totals: Vec<f64> = (1..=pages)
        .map(|rank| {
            total += (rank as f64).powf(-ZIPF_EXPONENT);
            total
        })
        .collect();
    let by_rank = shuffled(pages);
    let mut random = Rng::with_seed(2);
    let draw = |_| {
        let point = random.f64() * total;
        by_rank[running_totals.partition_point(|&sum| sum < point)]
    };
    (0..count).map(draw).collect()
}
