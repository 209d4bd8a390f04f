//! The cost of one hit and of one miss.
//!
//! `cargo bench -p bufpool-bench --features criterion`. The file is made under `target/`.

use std::hint::black_box;
use std::io::Write;

use bufpool::{DirectIo, File, FileOptions, Pool};
use criterion::Criterion;
use tempfile::NamedTempFile;

const PAGE_BYTES: usize = 4096;
const FRAMES: usize = 1024;
/// So many more than the frames that nearly every read of the next page in a shuffle misses.
const FILE_PAGES: u64 = 65_536;

fn written_file() -> NamedTempFile {
    let mut data = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (mut noise, mut page) = (fastrand::Rng::with_seed(1), [0; PAGE_BYTES]);
    for _ in 0..FILE_PAGES {
        noise.fill(&mut page);
        data.write_all(&page).unwrap();
    }
    data.as_file().sync_all().unwrap();
    data
}

fn open(data: &NamedTempFile, direct: DirectIo) -> (Pool, File) {
    let pool = Pool::builder().frames(FRAMES).build().unwrap();
    let file = pool.open(data.path(), FileOptions::new().direct(direct));
    (pool, file.unwrap())
}

/// The pages below `count`, in one random order, for ever.
fn endless_shuffle(count: u64) -> impl FnMut() -> u64 {
    let mut pages: Vec<u64> = (0..count).collect();
    fastrand::Rng::with_seed(2).shuffle(&mut pages);
    let mut pages = pages.into_iter().cycle();
    move || pages.next().unwrap()
}

fn hits(criterion: &mut Criterion, data: &NamedTempFile) {
    let (pool, file) = open(data, DirectIo::Prefer);
    let pages = FRAMES as u64 / 2;
    file.stream(0..pages).for_each(|page| drop(page.unwrap()));
    let mut next_page = endless_shuffle(pages);
    criterion.bench_function("hit/read", |bencher| {
        bencher.iter(|| file.read(next_page()).unwrap()[0]);
    });
    criterion.bench_function("hit/optimistic", |bencher| {
        bencher.iter(|| (file.read_optimistic(next_page(), |view| view.get::<1>(0))).unwrap());
    });
    criterion.bench_function("hit/write", |bencher| {
        bencher.iter(|| file.write(next_page()).unwrap()[0] = black_box(1));
    });
    assert_eq!(pool.stats().misses, pages, "a hit missed");
}

fn misses(criterion: &mut Criterion, data: &NamedTempFile, name: &str, direct: DirectIo) {
    let (pool, file) = open(data, direct);
    let mut next_page = endless_shuffle(FILE_PAGES);
    criterion.bench_function(name, |bencher| {
        // The policy keeps a part of any loop, and those pages would be hits.
        let mut next_absent = || loop {
            let page = next_page();
            if !file.is_resident(page) {
                break page;
            }
        };
        bencher.iter(|| file.read(next_absent()).unwrap()[0]);
    });
    assert_eq!(pool.stats().hits, 0, "a miss hit");
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let data = written_file();
    hits(&mut criterion, &data);
    // From the kernel's cache the pool's own share of a miss shows; from the disk it hardly does.
    misses(&mut criterion, &data, "miss/kernel-cache", DirectIo::Off);
    misses(&mut criterion, &data, "miss/disk", DirectIo::Require);
    criterion.final_summary();
}
