//! Bad arguments and misuse get errors that name the cause.

use bufpool::{ErrorKind, FileOptions, Pool, Result};
use bufpool_tests::{Fixture, PAGE, set_word, word};

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, kind: ErrorKind, words: &str) {
    let error = outcome.err().expect("an error");
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "{error:?}"
    );
}

#[test]
fn impossible_pools_are_refused() {
    let invalid = ErrorKind::InvalidArgument;
    for bytes in [0, 256, 3000, 1 << 17] {
        assert_refused(
            Pool::builder().page_size(bytes).build(),
            invalid,
            "power of two",
        );
    }
    assert_refused(
        Pool::builder().frames(0).build(),
        invalid,
        "at least one frame",
    );
    assert_refused(
        Pool::builder().memory(100).build(),
        invalid,
        "at least one frame",
    );
    assert_refused(
        Pool::builder().frames(usize::MAX).build(),
        invalid,
        "at most",
    );
    assert_refused(
        Pool::builder().frames(8).max_frames(4).build(),
        invalid,
        "max_frames",
    );

    let pool = Pool::builder().frames(8).build().unwrap();
    assert_refused(pool.resize(0), invalid, "from 1 to 8");
    assert_refused(pool.resize(9), invalid, "max_frames");
}

#[test]
fn ranges_outside_the_file_are_refused() {
    let fixture = Fixture::new(4, 10);
    let (file, out) = (&fixture.file, ErrorKind::OutOfRange);
    for page in [10, 1 << 48, u64::MAX] {
        let words = format!("data, page {page}: past the end of the file, which has 10 pages");
        assert_refused(file.read(page), out, &words);
        assert_refused(file.overwrite(page), out, &words);
        assert_refused(file.try_write(page), out, &words);
        assert_refused(file.read_optimistic(page, |_| ()), out, &words);
        assert_refused(file.prefetch([page]), out, &words);
        assert!(!file.is_resident(page));
    }
    assert_refused(file.discard(5..11), out, "10 pages");
    assert_refused(
        file.discard(std::ops::Range { start: 5, end: 2 }),
        ErrorKind::InvalidArgument,
        "backwards",
    );
    assert_refused(
        file.read_at(u64::MAX, &mut [0; 2]),
        out,
        "the file has 40960",
    );
    assert_refused(
        file.write_at(u64::MAX, &[0; 2]),
        ErrorKind::InvalidArgument,
        "at most",
    );
    assert_refused(
        file.set_page_count(u64::MAX),
        ErrorKind::InvalidArgument,
        "at most",
    );
    assert_refused(
        file.set_len(u64::MAX),
        ErrorKind::InvalidArgument,
        "at most",
    );
    assert_eq!(file.page_count(), 10);
}

#[test]
fn files_that_cannot_be_opened_say_why() {
    let fixture = Fixture::new(4, 1);
    let open = |name, options| fixture.pool.open(fixture.path(name), options);
    assert_refused(
        open("missing", FileOptions::new()),
        ErrorKind::Io,
        "missing: cannot open",
    );
    assert_refused(
        open("data", FileOptions::new()),
        ErrorKind::Locked,
        "data: cannot open",
    );
    assert_refused(
        open("new", FileOptions::new().create(true).double_write(true)),
        ErrorKind::InvalidArgument,
        "needs checksums",
    );
    assert!(!fixture.path("new").exists());
}

#[test]
fn a_read_only_file_is_never_changed() {
    let Fixture { file, pool, folder } = Fixture::numbered(Pool::builder().frames(4), 10);
    drop(file);
    let file = pool
        .open(
            folder.path().join("data"),
            FileOptions::new().read_only(true),
        )
        .unwrap();
    let refused = ErrorKind::ReadOnly;
    assert_refused(file.read(3).unwrap().upgrade(), refused, "read-only");
    assert_refused(file.write(3), refused, "page 3");
    assert_refused(file.overwrite(3), refused, "page 3");
    assert_refused(file.overwrite(4), refused, "page 4");
    assert_refused(file.write_at(0, &[1]), refused, "read-only");
    assert_refused(file.set_page_count(1), refused, "read-only");
    assert_refused(file.discard(0..1), refused, "read-only");
    assert_eq!(word(&file.read(3).unwrap()), 3);
    file.close().unwrap();
    assert_eq!((pool.stats().device_writes, pool.stats().evictions), (0, 0));
}

#[test]
fn a_closed_handle_never_sees_a_later_file() {
    let fixture = Fixture::new(4, 1);
    fixture.file.close().unwrap();
    let later = fixture
        .pool
        .open(fixture.path("data"), FileOptions::new())
        .unwrap();
    set_word(&mut later.write(0).unwrap(), 5);
    assert_refused(fixture.file.read(0), ErrorKind::Closed, "closed");
    assert_refused(fixture.file.write(0), ErrorKind::Closed, "closed");
    assert_refused(fixture.file.flush(), ErrorKind::Closed, "closed");
    drop(later);
    assert_eq!(word(&fixture.on_disk()), 5);
}

#[test]
fn a_file_shortened_from_outside_is_an_error_and_not_zeros() {
    let fixture = Fixture::numbered(Pool::builder().frames(4), 10);
    std::fs::File::options()
        .write(true)
        .open(fixture.file.path())
        .unwrap()
        .set_len(2 * PAGE as u64)
        .unwrap();
    assert_refused(fixture.file.read(5), ErrorKind::Io, "shortened");
    assert!(!fixture.file.is_resident(5));
}
