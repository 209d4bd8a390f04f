//! Hits, which are counted once, by thread and file, and summed either way.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::lane::Lane;

/// As many counts as fill a lane's padding, so that a file costs 1 KiB.
const FILES_PER_SHEET: usize = 16;

/// A row for each lane and a column for each file. A column passes to a later file with its counts.
struct Sheet {
    rows: [CachePadded<[AtomicU64; FILES_PER_SHEET]>; Lane::COUNT],
    next: OnceLock<Arc<Sheet>>,
}

impl Sheet {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            rows: std::array::from_fn(|_| CachePadded::default()),
            next: OnceLock::new(),
        })
    }
}

pub(super) struct HitTable {
    first: Arc<Sheet>,
    /// The last sheet, and the columns that no file has.
    free: Mutex<(Arc<Sheet>, Vec<HitColumn>)>,
}

/// Where one file's hits are counted.
#[derive(Clone)]
pub(crate) struct HitColumn {
    sheet: Arc<Sheet>,
    index: usize,
}

impl HitTable {
    pub fn new() -> Self {
        let first = Sheet::new();
        let free = Mutex::new((first.clone(), HitColumn::all_of(&first)));
        Self { first, free }
    }

    pub fn take_column(&self) -> HitColumn {
        let (last, free) = &mut *self.free.lock();
        loop {
            if let Some(column) = free.pop() {
                return column;
            }
            *last = last.next.get_or_init(Sheet::new).clone();
            *free = HitColumn::all_of(last);
        }
    }

    pub fn give_back(&self, column: HitColumn) {
        self.free.lock().1.push(column);
    }

    #[inline]
    pub fn of_lane(&self, lane: usize) -> u64 {
        let sheets = std::iter::successors(Some(&self.first), |sheet| sheet.next.get());
        let cells = sheets.flat_map(|sheet| sheet.rows[lane].iter());
        cells.map(|cell| cell.load(Relaxed)).sum()
    }
}

impl Drop for Sheet {
    /// One at a time, since thousands of nested drops could overflow the stack.
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(sheet) = next.as_mut().and_then(Arc::get_mut) {
            next = sheet.next.take();
        }
    }
}

impl HitColumn {
    fn all_of(sheet: &Arc<Sheet>) -> Vec<Self> {
        let column = |index| Self {
            sheet: sheet.clone(),
            index,
        };
        (0..FILES_PER_SHEET).map(column).collect()
    }

    /// `lane` must be the calling thread's.
    #[inline(always)]
    pub fn add_in(&self, lane: Lane) {
        let cell = &self.sheet.rows[lane.index()][self.index % FILES_PER_SHEET];
        super::add_to(cell, lane, 1);
    }

    pub(super) fn total(&self) -> u64 {
        let rows = self.sheet.rows.iter();
        rows.map(|row| row[self.index].load(Relaxed)).sum()
    }
}
