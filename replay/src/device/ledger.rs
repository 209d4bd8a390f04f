//! What every sector should hold, and the checks against that.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::SystemTime;

use super::sector::{SECTOR_BYTES, Sector, Stamp, is_zero};

/// Write counts are allocated for this much of the file at a time, when it is first changed.
/// No page straddles two regions.
pub const REGION_BYTES: u64 = 2 << 20;
const REGION_SECTORS: u64 = REGION_BYTES / SECTOR_BYTES as u64;
/// Set beside a write count while the sector should read as zeros.
const TRIMMED: u32 = 1 << 31;
/// Later failures are only counted.
const FAILURES_SHOWN: u64 = 5;

/// A sector's entry is touched only under its page's guard, or while no request runs. That orders
/// the relaxed atomics, and makes the expected version exact with any number of threads.
pub struct Ledger {
    write_counts: Box<[OnceLock<Box<[AtomicU32]>>]>,
    /// Whether unwritten sectors hold version 0, as in an image, or are unknown.
    is_image: bool,
    /// The high half of every version, so that what an earlier run wrote never passes.
    run_id: u64,
    page_bytes: u64,
    failures: AtomicU64,
    first_failures: Mutex<String>,
}

#[derive(Clone, Copy)]
enum Expected {
    Anything,
    Zeros,
    Stamped(Stamp),
}

impl Ledger {
    /// Only the first `writable_bytes` of the file may be written or trimmed.
    pub fn new(is_image: bool, page_bytes: u64, writable_bytes: u64) -> Ledger {
        let regions = 0..writable_bytes.div_ceil(REGION_BYTES);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Ledger {
            write_counts: regions.map(|_| OnceLock::new()).collect(),
            is_image,
            run_id: (now.as_micros() as u64 | 1) << 32,
            page_bytes,
            failures: AtomicU64::new(0),
            first_failures: Mutex::default(),
        }
    }

    /// How many checks of a page have failed.
    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    /// A line on each of the first failures.
    pub fn into_first_failures(self) -> String {
        self.first_failures
            .into_inner()
            .expect("a panic ends the process")
    }

    /// Whether anything is known of the region at this offset.
    pub fn knows_region(&self, offset_bytes: u64) -> bool {
        self.is_image
            || self
                .counts_from(offset_bytes / SECTOR_BYTES as u64)
                .is_some()
    }

    /// Gives a new version to the sectors of a page that the range of its bytes touches.
    pub fn write(&self, page: u64, bytes: &mut [u8], range: Range<usize>) {
        let first_sector = self.first_sector(page);
        let counts = self.changed_counts_from(first_sector);
        let sectors = bytes.as_chunks_mut().0;
        for index in range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES) {
            let count = (counts[index].load(Relaxed) & !TRIMMED) % (TRIMMED - 1) + 1;
            counts[index].store(count, Relaxed);
            let stamp = self.stamp(first_sector + index as u64, count);
            stamp.fill(&mut sectors[index]);
        }
    }

    pub fn trim(&self, pages: Range<u64>) {
        for sector in self.first_sector(pages.start)..self.first_sector(pages.end) {
            let count = &self.changed_counts_from(sector)[0];
            count.store(count.load(Relaxed) | TRIMMED, Relaxed);
        }
    }

    /// Checks the stamp of each sector. That finds a wrong, stale or torn page, and reads only
    /// an eighth of its cache lines, so it is cheap enough for the timed run.
    #[inline]
    pub fn check_stamps(&self, page: u64, bytes: &[u8]) {
        self.check(page, bytes, "as read", |stamp, sector| {
            Stamp::read(sector) == stamp
        });
    }

    pub fn check_every_byte(&self, page: u64, bytes: &[u8]) {
        self.check(page, bytes, "after the final flush", Stamp::fills);
    }

    #[inline]
    fn check(&self, page: u64, bytes: &[u8], when: &str, is: impl Fn(Stamp, &Sector) -> bool) {
        let first_sector = self.first_sector(page);
        let counts = self.counts_from(first_sector);
        for (index, sector) in bytes.as_chunks().0.iter().enumerate() {
            let number = first_sector + index as u64;
            let expected = match counts.map_or(0, |counts| counts[index].load(Relaxed)) {
                0 if !self.is_image => Expected::Anything,
                TRIMMED.. => Expected::Zeros,
                count => Expected::Stamped(self.stamp(number, count)),
            };
            let is_right = match expected {
                Expected::Anything => true,
                Expected::Zeros => is_zero(sector),
                Expected::Stamped(stamp) => is(stamp, sector),
            };
            if !is_right {
                return self.fail(page, when, number, expected, sector);
            }
        }
    }

    #[cold]
    fn fail(&self, page: u64, when: &str, number: u64, expected: Expected, sector: &Sector) {
        if self.failures.fetch_add(1, Relaxed) >= FAILURES_SHOWN {
            return;
        }
        let describe = |stamp: Stamp| {
            let (version, sector) = (stamp.version as u32, stamp.sector);
            let is_older = stamp.version != 0 && stamp != self.stamp(sector, version);
            let origin = if is_older { " from another run" } else { "" };
            format!("version {version} of sector {sector}{origin}")
        };
        let found = match Stamp::read(sector) {
            stamp if stamp.fills(sector) => describe(stamp),
            _ if is_zero(sector) => "zeros".into(),
            _ => "damaged bytes".into(),
        };
        let expected = match expected {
            Expected::Stamped(stamp) => describe(stamp),
            _ => "zeros".into(),
        };
        let offset_bytes = number * SECTOR_BYTES as u64;
        let mut lines = self
            .first_failures
            .lock()
            .expect("a panic ends the process");
        lines.push_str(&format!(
            "\n  page {page} is wrong {when}: at byte {offset_bytes} of the file, \
             expected {expected} and found {found}"
        ));
    }

    fn first_sector(&self, page: u64) -> u64 {
        page * (self.page_bytes / SECTOR_BYTES as u64)
    }

    fn stamp(&self, sector: u64, count: u32) -> Stamp {
        let run_id = if count == 0 { 0 } else { self.run_id };
        let version = run_id | u64::from(count);
        Stamp { sector, version }
    }

    /// The counts from a sector to the end of its region, unless the region is unchanged.
    #[inline]
    fn counts_from(&self, sector: u64) -> Option<&[AtomicU32]> {
        let region = self.write_counts.get((sector / REGION_SECTORS) as usize)?;
        Some(&region.get()?[(sector % REGION_SECTORS) as usize..])
    }

    fn changed_counts_from(&self, sector: u64) -> &[AtomicU32] {
        let region = self.write_counts[(sector / REGION_SECTORS) as usize]
            .get_or_init(|| (0..REGION_SECTORS).map(|_| AtomicU32::new(0)).collect());
        &region[(sector % REGION_SECTORS) as usize..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE_BYTES: usize = 4096;

    fn ledger(is_image: bool) -> Ledger {
        Ledger::new(is_image, PAGE_BYTES as u64, REGION_BYTES)
    }

    fn fresh_page(page: u64) -> Vec<u8> {
        let mut bytes = vec![0; PAGE_BYTES];
        for (bytes, sector) in bytes.as_chunks_mut().0.iter_mut().zip(page * 8..) {
            Stamp { sector, version: 0 }.fill(bytes);
        }
        bytes
    }

    fn passes(ledger: &Ledger, page: u64, bytes: &[u8]) -> bool {
        let before = ledger.failures();
        ledger.check_stamps(page, bytes);
        ledger.failures() == before
    }

    #[test]
    fn stale_torn_misplaced_and_zeroed_pages_fail() {
        let ledger = ledger(true);
        let mut page = fresh_page(3);
        assert!(passes(&ledger, 3, &page));
        assert!(!passes(&ledger, 4, &page));
        assert!(!passes(&ledger, 3, &[0; PAGE_BYTES]));
        for _ in 0..2 {
            let stale = page.clone();
            ledger.write(3, &mut page, 0..PAGE_BYTES);
            assert!(passes(&ledger, 3, &page));
            assert!(!passes(&ledger, 3, &stale));
            assert!(!passes(
                &ledger,
                3,
                &[&page[..3584], &stale[3584..]].concat()
            ));
        }
    }

    #[test]
    fn a_partial_write_changes_only_its_sectors() {
        let (ledger, before) = (ledger(true), fresh_page(0));
        let mut page = before.clone();
        ledger.write(0, &mut page, 600..1100);
        let changed = page
            .chunks(512)
            .zip(before.chunks(512))
            .map(|(a, b)| a != b);
        assert!(changed.eq((0..8).map(|sector| sector == 1 || sector == 2)));
        assert!(passes(&ledger, 0, &page));
        assert!(!passes(&ledger, 0, &before));
    }

    #[test]
    fn a_trimmed_page_must_be_zeros_until_it_is_written() {
        let ledger = ledger(true);
        let mut page = [0; PAGE_BYTES];
        ledger.trim(1..2);
        assert!(!passes(&ledger, 1, &fresh_page(1)));
        assert!(passes(&ledger, 1, &page));
        ledger.write(1, &mut page, 0..512);
        assert!(passes(&ledger, 1, &page));
        assert!(!passes(&ledger, 1, &[0; PAGE_BYTES]));
    }

    #[test]
    fn the_full_check_sees_any_changed_byte() {
        let ledger = ledger(true);
        for position in 0..PAGE_BYTES {
            let mut page = fresh_page(9);
            ledger.check_every_byte(9, &page);
            page[position] ^= 1;
            ledger.check_every_byte(9, &page);
            assert_eq!(ledger.failures(), position as u64 + 1);
        }
    }

    #[test]
    fn of_a_foreign_file_only_what_was_written_is_checked() {
        let ledger = ledger(false);
        let mut page = [7; PAGE_BYTES];
        assert!(passes(&ledger, 0, &page));
        ledger.write(0, &mut page, 0..512);
        assert!(passes(&ledger, 0, &page));
        assert!(!passes(&ledger, 0, &[7; PAGE_BYTES]));
    }
}
