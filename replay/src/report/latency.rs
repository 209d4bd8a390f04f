//! Latency histograms.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::ser::{Serialize, SerializeStruct, Serializer};

/// A day. Anything longer is recorded as this.
const MAX_NS: u64 = 86_400_000_000_000;
/// Two digits keep a histogram's busy part in the CPU's cache, and percentiles within 1%.
const SIGNIFICANT_DIGITS: u8 = 2;

#[derive(Default, serde::Serialize)]
pub struct Latencies {
    /// The time of the access itself.
    pub hits: Latency,
    /// From the start of the request until the page was in hand; likewise `misses`.
    pub prefetch_hits: Latency,
    pub misses: Latency,
    pub requests: Latency,
    /// How late paced requests started.
    pub lag: Latency,
}

impl Latencies {
    pub fn merge(&mut self, other: &Latencies) {
        self.hits.0 += &other.hits.0;
        self.prefetch_hits.0 += &other.prefetch_hits.0;
        self.misses.0 += &other.misses.0;
        self.requests.0 += &other.requests.0;
        self.lag.0 += &other.lag.0;
    }

    /// Those that have samples, by name.
    pub(super) fn recorded(&self) -> impl Iterator<Item = (&'static str, &Latency)> {
        let all = [
            ("hits", &self.hits),
            ("prefetch hits", &self.prefetch_hits),
            ("misses", &self.misses),
            ("requests", &self.requests),
            ("lag", &self.lag),
        ];
        all.into_iter().filter(|(_, latency)| !latency.0.is_empty())
    }
}

pub struct Latency(pub(super) Histogram<u64>);

impl Latency {
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    #[inline]
    pub fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_nanos() as u64);
    }
}

impl Default for Latency {
    fn default() -> Latency {
        let histogram = Histogram::new_with_max(MAX_NS, SIGNIFICANT_DIGITS);
        Latency(histogram.expect("the bounds are valid"))
    }
}

impl Serialize for Latency {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.is_empty() {
            return serializer.serialize_none();
        }
        let mut fields = serializer.serialize_struct("Latency", 7)?;
        fields.serialize_field("count", &self.0.len())?;
        fields.serialize_field("mean", &(self.0.mean() as u64))?;
        for (key, quantile) in [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999)] {
            fields.serialize_field(key, &self.0.value_at_quantile(quantile))?;
        }
        fields.serialize_field("max", &self.0.max())?;
        fields.end()
    }
}
