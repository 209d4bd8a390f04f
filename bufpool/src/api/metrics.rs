//! Publishing counts and gauges through the `metrics` crate.

use ::metrics::{Label, counter, gauge};

use super::{File, Gauges, Pool};

impl Pool {
    /// Gives the installed [`metrics`](::metrics) recorder the current [stats](Self::stats) and
    /// [gauges](Self::gauges), as `bufpool_hits_total`, `bufpool_dirty_pages` and so on, with the
    /// label `pool` set to `name`.
    ///
    /// Call it before each scrape, or on a timer. The pool never calls the recorder by itself, so
    /// accesses cost no more.
    pub fn publish_metrics(&self, name: &str) {
        let labels = vec![Label::new("pool", name.to_owned())];
        let stats = self.stats();
        let counts = [
            ("hits", stats.hits),
            ("prefetch_hits", stats.prefetch_hits),
            ("misses", stats.misses),
            ("evictions", stats.evictions),
            ("prefetched_pages", stats.prefetched_pages),
            ("wasted_prefetches", stats.wasted_prefetches),
            ("device_reads", stats.device_reads),
            ("device_writes", stats.device_writes),
            ("device_syncs", stats.device_syncs),
            ("bytes_read", stats.bytes_read),
            ("bytes_written", stats.bytes_written),
            ("pages_repaired", stats.pages_repaired),
        ];
        gauge!("bufpool_frames", labels.clone()).set(self.frames() as f64);
        publish("bufpool", &labels, &counts, self.gauges());
    }
}

impl File {
    /// Like [`Pool::publish_metrics`], as `bufpool_file_hits_total` and so on, with the label `file`
    /// set to `name`.
    pub fn publish_metrics(&self, name: &str) {
        let labels = [Label::new("file", name.to_owned())];
        let stats = self.stats();
        let counts = [
            ("hits", stats.hits),
            ("prefetch_hits", stats.prefetch_hits),
            ("misses", stats.misses),
            ("device_reads", stats.device_reads),
            ("device_writes", stats.device_writes),
            ("device_syncs", stats.device_syncs),
            ("bytes_read", stats.bytes_read),
            ("bytes_written", stats.bytes_written),
            ("pages_repaired", stats.pages_repaired),
        ];
        publish("bufpool_file", &labels, &counts, self.gauges());
    }
}

fn publish(prefix: &str, labels: &[Label], counts: &[(&str, u64)], gauges: Gauges) {
    for &(name, count) in counts {
        counter!(format!("{prefix}_{name}_total"), labels.to_vec()).absolute(count);
    }
    for (name, pages) in [
        ("resident", gauges.resident_pages),
        ("dirty", gauges.dirty_pages),
        ("pinned", gauges.pinned_pages),
        ("held", gauges.held_pages),
    ] {
        gauge!(format!("{prefix}_{name}_pages"), labels.to_vec()).set(pages as f64);
    }
}
