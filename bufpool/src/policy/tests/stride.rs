//! The stride detector.

use crate::ids::{FileId, PageKey};
use crate::policy::{Run, StrideDetector};

fn last_run(pages: impl IntoIterator<Item = u64>) -> Run {
    let mut detector = StrideDetector::default();
    pages
        .into_iter()
        .map(|page| detector.observe(PageKey(page)))
        .last()
        .unwrap()
}

#[test]
fn follows_interleaved_streams_through_noise() {
    let (mut detector, mut rng) = (StrideDetector::default(), fastrand::Rng::with_seed(1));
    let mut streams = [None; 4];
    for step in 0..200 {
        for (index, stride) in [1, -1, 7, -300].into_iter().enumerate() {
            let run = detector.observe(PageKey::new(
                FileId(index as u16),
                (100_000 + step * stride) as u64,
            ));
            if step >= 3 {
                assert_eq!(run.stride, stride);
                assert!(i64::from(run.length) >= step - 1);
                assert_eq!(*streams[index].get_or_insert(run.stream), run.stream);
            }
            assert_eq!(
                detector
                    .observe(PageKey::new(FileId(9), rng.u64(..1 << 40)))
                    .length,
                1
            );
        }
    }
}

#[test]
fn bridges_resident_pages_only_once_established() {
    assert_eq!(last_run((100..140).chain(170..180)).length, 50);
    assert_eq!(last_run((100..103).chain(170..180)).length, 10);
}

#[test]
fn extreme_keys_make_no_run() {
    assert_eq!(last_run([5, 4, 3, 3 + (1 << 63)]).length, 1);
    assert_eq!(
        last_run([7, 7, 7]),
        Run {
            stream: 2,
            stride: 0,
            length: 1
        }
    );
}
