//! Maps a trace's volumes and pages to the pages of one file.

use clap::ValueEnum;
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::failure::{Failure, Result};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LayoutKind {
    // Order and adjacency are kept, and each gap shrinks to one page.
    Packed,
    // The trace's own offsets, with each volume after the one before.
    Identity,
}

/// A volume, and a page number divided by 64.
type WordKey = (u32, u64);

/// The set of pages that a trace touches, as a sparse bitmap.
#[derive(Default)]
pub struct Footprint {
    words: FxHashMap<WordKey, u64>,
}

impl Footprint {
    pub fn add(&mut self, volume: u32, first_page: u64, last_page: u64) {
        for word in first_page / 64..=last_page / 64 {
            let low = first_page.max(word * 64) % 64;
            let high = last_page.min(word * 64 + 63) % 64;
            *self.words.entry((volume, word)).or_default() |=
                (u64::MAX << low) & (u64::MAX >> (63 - high));
        }
    }

    pub fn pages(&self) -> u64 {
        let counts = self.words.values().map(|bits| u64::from(bits.count_ones()));
        counts.sum()
    }
}

pub struct Layout {
    mapping: Mapping,
    /// The highest page of the file that is ever accessed.
    pub last_page: u64,
}

enum Mapping {
    /// Every touched page has a slot in the file, and so has the page after it, which keeps runs
    /// apart. A page's place is the number of slots before it.
    Packed {
        words: FxHashMap<WordKey, Slots>,
        order: Vec<WordKey>,
    },
    /// The first and last page of each volume that is accessed.
    Identity(Vec<Option<(u64, u64)>>),
}

#[derive(Clone, Copy, Default)]
struct Slots {
    bits: u64,
    before_word: u64,
}

impl Slots {
    fn before(self, page: u64) -> u64 {
        self.before_word + u64::from((self.bits & ((1 << (page % 64)) - 1)).count_ones())
    }
}

impl Layout {
    pub fn new(kind: LayoutKind, footprint: &Footprint) -> Result<Layout> {
        match kind {
            LayoutKind::Packed => Ok(Layout::packed(footprint)),
            LayoutKind::Identity => Layout::identity(footprint).ok_or_else(|| {
                Failure::Usage("the volumes do not fit in 2^64 pages; use --layout packed".into())
            }),
        }
    }

    fn packed(footprint: &Footprint) -> Layout {
        let mut words = FxHashMap::<WordKey, Slots>::default();
        for (&(volume, word), &bits) in &footprint.words {
            words.entry((volume, word)).or_default().bits |= bits | bits << 1;
            if bits >> 63 == 1 {
                words.entry((volume, word + 1)).or_default().bits |= 1;
            }
        }
        let mut order: Vec<_> = words.keys().copied().collect();
        order.sort_unstable();
        let mut count = 0;
        for key in &order {
            let slots = words.entry(*key).or_default();
            slots.before_word = count;
            count += u64::from(slots.bits.count_ones());
        }
        Layout {
            mapping: Mapping::Packed { words, order },
            // The very last slot is a gap.
            last_page: count.saturating_sub(2),
        }
    }

    fn identity(footprint: &Footprint) -> Option<Layout> {
        let mut highest = Vec::new();
        for (&(volume, word), &bits) in &footprint.words {
            let volume = volume as usize;
            highest.resize(highest.len().max(volume + 1), None);
            highest[volume] = highest[volume].max(Some(word * 64 + u64::from(bits.ilog2())));
        }
        let mut last_page: Option<u64> = None;
        let mut spans = vec![None; highest.len()];
        for (span, highest) in spans.iter_mut().zip(highest) {
            let Some(highest) = highest else { continue };
            let first = last_page.map_or(Some(0), |last| last.checked_add(2))?;
            last_page = Some(first.checked_add(highest)?);
            *span = Some(first).zip(last_page);
        }
        Some(Layout {
            mapping: Mapping::Identity(spans),
            last_page: last_page.unwrap_or(0),
        })
    }

    /// Where a page of the footprint lies.
    #[inline]
    pub fn place(&self, volume: u32, page: u64) -> u64 {
        match &self.mapping {
            Mapping::Packed { words, .. } => words[&(volume, page / 64)].before(page),
            Mapping::Identity(spans) => spans[volume as usize].map_or(0, |span| span.0) + page,
        }
    }

    /// The first page and the length of what the file holds of any range, touched or not.
    pub fn place_range(&self, volume: u32, first_page: u64, pages: u64) -> (u64, u64) {
        let start = self.pages_before(volume, first_page);
        let end = self.pages_before(volume, first_page.saturating_add(pages));
        (start, end - start)
    }

    fn pages_before(&self, volume: u32, page: u64) -> u64 {
        let end = self.last_page.saturating_add(1);
        match &self.mapping {
            Mapping::Packed { words, order } => match order.binary_search(&(volume, page / 64)) {
                Ok(found) => words[&order[found]].before(page).min(end),
                Err(next) => order
                    .get(next)
                    .map_or(end, |key| words[key].before_word.min(end)),
            },
            Mapping::Identity(spans) => match spans.get(volume as usize) {
                Some(Some((first, last))) => first.saturating_add(page).min(last.saturating_add(1)),
                _ => end,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn footprint(runs: &[(u32, u64, u64)]) -> Footprint {
        let mut footprint = Footprint::default();
        for &(volume, first, last) in runs {
            footprint.add(volume, first, last);
        }
        footprint
    }

    #[test]
    fn packing_keeps_adjacency_and_shrinks_gaps_to_one_page() {
        let top = u64::MAX;
        let runs = [
            (0, 60, 127),
            (0, 128, 130),
            (0, 9000, 9023),
            (0, top, top),
            (1, 0, 1),
        ];
        let footprint = footprint(&runs);
        assert_eq!(footprint.pages(), 98);
        let layout = Layout::new(LayoutKind::Packed, &footprint).unwrap();
        let places = runs.map(|(volume, first, _)| layout.place(volume, first));
        assert_eq!(places, [0, 68, 72, 97, 99]);
        assert_eq!(layout.last_page, 100);
        assert_eq!(layout.place_range(0, 0, 62), (0, 2));
        assert_eq!(layout.place_range(0, 5000, 4002), (72, 2));
        assert_eq!(layout.place_range(1, 1, 1 << 40), (100, 1));
        assert_eq!(layout.place_range(2, 0, 10).1, 0);
    }

    #[test]
    fn identity_keeps_volumes_apart() {
        let layout =
            Layout::new(LayoutKind::Identity, &footprint(&[(0, 5, 9), (2, 3, 3)])).unwrap();
        assert_eq!((layout.place(0, 5), layout.place(2, 3)), (5, 14));
        assert_eq!(layout.place_range(0, 8, 100), (8, 2));
        assert_eq!(layout.place_range(1, 0, 100).1, 0);
        let huge = footprint(&[(0, u64::MAX, u64::MAX), (1, 0, 0)]);
        assert!(Layout::new(LayoutKind::Identity, &huge).is_err());
    }
}
