//! What the pool tells its policy, and what that saves.

use bufpool::policy::Policy;
use bufpool::sim::Disk;
use bufpool::{File, FileOptions, Pool};
use fastrand::Rng;

const PAGE: usize = 512;
const FRAMES: u64 = 1024;

fn open(policy: Policy, pages: u64) -> (Pool, File) {
    let builder = Pool::builder().frames(FRAMES as usize).page_size(PAGE);
    let builder = builder.policy(policy).background_writer(false);
    let pool = builder.read_ahead(false).simulated_disk(Disk::new(1));
    let pool = pool.build().unwrap();
    let file = pool.open("data", FileOptions::new().create(true)).unwrap();
    file.set_page_count(pages).unwrap();
    (pool, file)
}

fn pages_written(pool: &Pool, file: &File) -> u64 {
    file.flush().unwrap();
    pool.stats().bytes_written / PAGE as u64
}

#[test]
fn a_shuffled_commit_goes_out_in_a_few_writes() {
    const COMMIT: u64 = FRAMES * 3 / 8;
    let (pool, file) = open(Policy::default(), 30 * COMMIT);
    for commit in 0..30 {
        let mut pages: Vec<u64> = (commit * COMMIT..).take(COMMIT as usize).collect();
        Rng::with_seed(commit).shuffle(&mut pages);
        pages
            .into_iter()
            .for_each(|page| file.overwrite(page).unwrap()[0] = 1);
        file.flush().unwrap();
    }
    let writes = pool.stats().device_writes;
    assert!(writes < 30 * 20, "{writes}");
}

#[test]
fn cold_neighbours_go_along_with_a_victim() {
    let (pool, file) = open(Policy::default(), 16 * FRAMES);
    for extent in 0..16 * FRAMES / 64 {
        let mut pages: Vec<u64> = (extent * 64..).take(64).collect();
        Rng::with_seed(extent).shuffle(&mut pages);
        pages
            .into_iter()
            .for_each(|page| file.overwrite(page).unwrap()[0] = 1);
    }
    assert_eq!(pages_written(&pool, &file), 16 * FRAMES);
    let writes = pool.stats().device_writes;
    assert!(writes < 16 * FRAMES * 3 / 4, "{writes}");
}

#[test]
fn busy_neighbours_stay_behind() {
    // Even pages are written all the time, and the odd ones between them once each.
    const BUSY: u64 = FRAMES / 2;
    let (pool, file) = open(Policy::default(), 100 * FRAMES);
    let mut other_pages = 2 * BUSY..;
    for round in 0..BUSY / 16 {
        (0..BUSY).for_each(|index| file.write(2 * index).unwrap()[0] = 1);
        // The busy pages first have a while to show that they are.
        if round >= 8 {
            (0..16).for_each(|index| file.write(2 * (16 * round + index) + 1).unwrap()[0] = 1);
        }
        for page in other_pages.by_ref().take(FRAMES as usize / 4) {
            file.write(page).unwrap()[0] = 1;
        }
    }
    let once_each = BUSY + 24 * 16 + 8 * FRAMES;
    let written = pages_written(&pool, &file);
    assert!(written <= once_each + 16, "{written} of {once_each}");
}

#[test]
fn the_write_weight_saves_writes() {
    let [unweighted, weighted] = [0.0, 4.0].map(|weight| {
        let (pool, file) = open(Policy::default().write_weight(weight), 4 * FRAMES);
        let mut random = Rng::with_seed(1);
        for page in std::iter::repeat_with(|| random.u64(..4 * FRAMES)).take(40_000) {
            match page % 8 {
                0 => file.write(page).unwrap()[0] = 1,
                _ => drop(file.read(page).unwrap()),
            }
        }
        pages_written(&pool, &file)
    });
    assert!(weighted < unweighted / 2, "{weighted} against {unweighted}");
}

#[test]
fn advice_sees_hits_even_when_nothing_misses() {
    let (pool, file) = open(Policy::default().size_advice(true), FRAMES);
    let mut random = Rng::with_seed(1);
    (0..100 * FRAMES).for_each(|_| drop(file.read(random.u64(..FRAMES)).unwrap()));
    let advice = pool.policy_stats().size_advice;
    let ratios: Vec<_> = advice.iter().map(|size| size.miss_ratio()).collect();
    assert!((0.4..0.6).contains(&ratios[0]), "{ratios:?}");
    assert!(ratios[1] < 0.02 && ratios[2] < 0.02, "{ratios:?}");
}
