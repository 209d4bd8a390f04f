//! Processes, threads and futures that end in the middle of their work, on the real engines.

mod abandoned;
mod executors;
mod kills;
mod restarts;

use std::process::Command;

use bufpool_tests::sandbox::run;
use bufpool_tests::{Fixture, set_word, word};

/// A read from memory can be over as soon as it is submitted.
fn reads_reach_a_device(fixture: &Fixture) -> bool {
    let file_system = run(Command::new("stat")
        .args(["-f", "-c", "%T"])
        .arg(fixture.folder.path()));
    fixture.file.is_direct() && file_system.is_some_and(|kind| kind != "tmpfs")
}

/// Checks that a [numbered](Fixture::numbered) file's pool has lost no frame, latch or page.
fn assert_still_works(fixture: Fixture) {
    let (file, pages) = (&fixture.file, fixture.file.page_count());
    let numbers: Vec<u64> = (0..pages).collect();
    for pages in numbers.chunks(fixture.pool.frames()) {
        let guards = pages.iter().map(|&page| file.write(page).unwrap());
        for mut guard in guards.collect::<Vec<_>>() {
            let page = guard.page();
            assert_eq!(word(&guard), page);
            set_word(&mut guard, !page);
        }
    }
    file.close().unwrap();
    let stored = fixture.on_disk();
    let stored = stored.chunks(fixture.pool.page_size()).map(word);
    assert!(stored.eq((0..pages).map(|page| !page)));
}
