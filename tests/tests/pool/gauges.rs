//! What a dashboard is shown.

use bufpool::{File, FileOptions, Gauges, Pool};
use bufpool_tests::{Fixture, PAGE};
use metrics_util::debugging::{DebugValue, DebuggingRecorder};

fn pages(gauges: Gauges) -> [usize; 4] {
    let Gauges {
        resident_pages,
        dirty_pages,
        pinned_pages,
        held_pages,
        ..
    } = gauges;
    [resident_pages, dirty_pages, pinned_pages, held_pages]
}

fn open(fixture: &Fixture, name: &str) -> File {
    let options = FileOptions::new().create(true);
    fixture.pool.open(fixture.path(name), options).unwrap()
}

#[test]
fn gauges_follow_each_file_and_the_pool() {
    let fixture = Fixture::new(32, 8);
    let (Fixture { file, pool, .. }, other) = (&fixture, open(&fixture, "other"));
    (0..3).for_each(|_| drop(other.append().unwrap()));
    file.write(0).unwrap()[0] = 1;
    let guards = [2, 2, 4].map(|page| file.read(page).unwrap());
    let kept = (
        file.pin(4).unwrap(),
        file.pin(6).unwrap(),
        other.hold(0).unwrap(),
    );
    assert_eq!(pages(file.gauges()), [4, 1, 3, 0]);
    assert_eq!(pages(other.gauges()), [3, 3, 1, 1]);
    assert_eq!(pages(pool.gauges()), [7, 4, 4, 1]);
    drop((guards, kept));
    other.close().unwrap();
    pool.flush().unwrap();
    assert_eq!(pages(pool.gauges()), [4, 0, 0, 0]);
}

#[test]
fn a_large_pools_estimates_are_close() {
    let builder = Pool::builder().page_size(512).frames(150_000);
    let fixture = Fixture::with(builder.register_buffers(false), FileOptions::new(), 0);
    let guards: Vec<_> = (0..3000).map(|_| fixture.file.append().unwrap()).collect();
    let [resident, dirty, pinned, _] = pages(fixture.file.gauges());
    assert!(resident.abs_diff(3000) < 30 && pinned.abs_diff(3000) < 30 && dirty == 3000);
    drop(guards);
}

#[test]
fn each_file_has_its_own_counts_and_the_pool_keeps_those_of_closed_files() {
    let fixture = Fixture::new(64, 0);
    let mut total_hits = 0;
    for _ in 0..2 {
        let files: Vec<_> = (0..40).map(|n| open(&fixture, &n.to_string())).collect();
        for (hits, file) in (0..).zip(&files) {
            let page = file.append().unwrap().page();
            (0..hits).for_each(|_| drop(file.read(page).unwrap()));
            file.flush().unwrap();
            total_hits += hits;
        }
        for (hits, stats) in (0..).zip(files.iter().map(File::stats)) {
            assert_eq!((stats.hits, stats.misses, stats.device_reads), (hits, 1, 0));
            assert_eq!((stats.bytes_written, stats.device_syncs), (PAGE as u64, 1));
        }
    }
    assert_eq!(fixture.pool.stats().hits, total_hits);
    assert_eq!(fixture.pool.thread_stats().hits, total_hits);
}

#[test]
fn the_metrics_crate_is_given_every_count_and_gauge() {
    let Fixture { file, pool, .. } = &Fixture::new(8, 8);
    (0..3).for_each(|_| file.write(0).unwrap()[0] = 1);
    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, || {
        pool.publish_metrics("main");
        file.publish_metrics("data");
    });
    let published = recorder.snapshotter().snapshot().into_vec();
    let value_of = |name: &str| {
        let found = published.iter().find(|it| it.0.key().name() == name);
        let (key, _, _, value) = found.unwrap_or_else(|| panic!("{name} is missing"));
        (key.key().labels().next().unwrap().value(), value)
    };
    assert_eq!(
        value_of("bufpool_hits_total"),
        ("main", &DebugValue::Counter(2))
    );
    assert_eq!(
        value_of("bufpool_file_dirty_pages"),
        ("data", &DebugValue::Gauge(1.0.into()))
    );
    for (prefix, listing, suffix) in [
        ("bufpool", format!("{:#?}", pool.stats()), "_total"),
        ("bufpool", format!("{:#?}", pool.gauges()), ""),
        ("bufpool_file", format!("{:#?}", file.stats()), "_total"),
    ] {
        for (field, _) in listing.lines().filter_map(|line| line.split_once(':')) {
            value_of(&format!("{prefix}_{}{suffix}", field.trim()));
        }
    }
}
