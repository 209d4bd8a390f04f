//! The pool on restricted and unusual machines, and what it takes from an ordinary one.

mod block_device;
mod footprint;
mod restricted;

use bufpool::File;
use bufpool_tests::{set_word, word};
use futures::executor::block_on;

/// Writes every page, flushes, and reads them back in each of the ways that there are.
fn assert_round_trip(file: &File, salt: u64) {
    let pages = 0..file.page_count();
    let end = file.page_len() - 8;
    for page in pages.clone() {
        let mut guard = file.overwrite(page).unwrap();
        set_word(&mut guard, page + salt);
        set_word(&mut guard[end..], page + salt);
    }
    file.flush().unwrap();
    let check = |guard: bufpool::ReadGuard<'_>| {
        let expected = guard.page() + salt;
        assert_eq!((word(&guard), word(&guard[end..])), (expected, expected));
    };
    file.stream(pages.clone())
        .for_each(|guard| check(guard.unwrap()));
    // A sample, since these wait for one read at a time.
    for page in pages.clone().step_by(pages.count().div_ceil(32)) {
        check(file.read(page).unwrap());
        check(block_on(file.read_async(file.page_count() - 1 - page)).unwrap());
    }
}
