//! The double-write side file, which holds the last batch so that its torn pages can be repaired.
//!
//! A batch is synced here before it is written in place, and synced in place before the next one
//! comes here. So at any moment at most one batch can be torn, and it is whole here.

use std::ops::Range;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::device::BlockingDevice;
use super::{MOST_PAGES_PER_BATCH, checksum};
use crate::error::{Error, ErrorKind, Result};
use crate::memory::Arena;
use crate::stats::Counter;

const MAGIC: u64 = u64::from_le_bytes(*b"CHAMDBLW");
const VERSION: u64 = 1;
/// The header is padded to this or to a page, whichever is more. The copies follow it.
const LEAST_HEADER_BYTES: usize = 8192;
/// Magic, version, page size, the two ends of the zeroed range, and the number of copies.
const FIXED_WORDS: usize = 6;
const _: () = assert!((FIXED_WORDS + 2 * MOST_PAGES_PER_BATCH + 1) * 8 <= LEAST_HEADER_BYTES);

/// A change to the data file that may be under way.
#[derive(Clone, Default)]
pub(super) struct Intent {
    /// Pages being discarded. That can be torn too, if a page spans several of the device's blocks.
    pub zeroed: Range<u64>,
    /// The page number and checksum of each copy.
    pub copies: Vec<(u64, u64)>,
}

pub(super) struct DoubleWrite {
    side: BlockingDevice,
    page_size: usize,
    header: Arena,
    /// A change that failed part-way, for which the side file is still needed.
    unsettled: Option<Intent>,
    /// The side file may name pages.
    in_use: bool,
    /// It may name the pages of a discard.
    announces_zeroing: bool,
}

impl DoubleWrite {
    pub fn default_path(data: &Path) -> PathBuf {
        let mut path = data.as_os_str().to_owned();
        path.push(".dw");
        path.into()
    }

    /// Repairs `data` from a side file, which may be new.
    pub fn recover(side: BlockingDevice, data: &BlockingDevice, page_size: usize) -> Result<Self> {
        let mut this = Self {
            side,
            page_size,
            header: Arena::new(1, LEAST_HEADER_BYTES.max(page_size))?,
            unsettled: None,
            in_use: true,
            announces_zeroing: false,
        };
        this.unsettled = Some(this.read_intent()?);
        this.clear(data)?;
        Ok(this)
    }

    /// Makes `change` to `data` durably, and so that a repair can complete it.
    pub fn protect(
        &mut self,
        data: &BlockingDevice,
        intent: Intent,
        copies: &[u8],
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.settle(data)?;
        self.record(&intent, copies)?;
        self.unsettled = Some(intent);
        change()?;
        data.sync()?;
        self.unsettled = None;
        Ok(())
    }

    /// Empties the side file, so that it cannot repair a page to bytes that are out of date.
    pub fn clear(&mut self, data: &BlockingDevice) -> Result<()> {
        if self.in_use {
            self.settle(data)?;
            self.record(&Intent::default(), &[])?;
        }
        Ok(())
    }

    /// Left in the side file, a discard would have a later repair take damage to those pages for a
    /// tear, and zero them.
    pub fn withdraw_zeroing(&mut self, data: &BlockingDevice) -> Result<()> {
        if self.announces_zeroing {
            self.clear(data)?;
        }
        Ok(())
    }

    pub fn close(&self) {
        self.side.raw().close();
    }

    fn record(&mut self, intent: &Intent, copies: &[u8]) -> Result<()> {
        let Intent {
            zeroed,
            copies: entries,
        } = intent;
        let fixed: [u64; FIXED_WORDS] = [
            MAGIC,
            VERSION,
            self.page_size as u64,
            zeroed.start,
            zeroed.end,
            entries.len() as u64,
        ];
        let words = fixed.into_iter().chain(
            entries
                .iter()
                .flat_map(|&(page, checksum)| [page, checksum]),
        );
        let mut bytes: Vec<u8> = words.flat_map(u64::to_le_bytes).collect();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        let header = self.header.bytes_mut();
        header.fill(0);
        header[..bytes.len()].copy_from_slice(&bytes);

        self.in_use = true;
        self.announces_zeroing |= !zeroed.is_empty();
        let runs = [(0, &*header), (header.len() as u64, copies)];
        let runs = &runs[..if copies.is_empty() { 1 } else { 2 }];
        (self.side.write_all(runs)).map_err(|cause| self.side.error("cannot write", cause))?;
        self.side.sync()?;
        self.in_use = !(entries.is_empty() && zeroed.is_empty());
        self.announces_zeroing = !zeroed.is_empty();
        Ok(())
    }

    fn read_intent(&mut self) -> Result<Intent> {
        let header = self.header.bytes_mut();
        (self.side.read_padded(0, header))
            .map_err(|cause| self.side.error("cannot read", cause))?;
        let words: Vec<u64> = header
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u64::from_le_bytes)
            .collect();
        let (magic, version, page_size, zeroed, count) =
            (words[0], words[1], words[2], words[3]..words[4], words[5]);
        let refuse = |message: String| {
            Err(Error::new(ErrorKind::InvalidArgument, message).in_file(self.side.path()))
        };
        // New, or the first header, which lies in one sector, never landed.
        if words.iter().all(|&word| word == 0)
            && self
                .side
                .raw()
                .size_bytes()
                .is_ok_and(|size| size <= header.len() as u64)
        {
            return Ok(Intent::default());
        } else if magic != MAGIC {
            return refuse("this is not a double-write file, so it is left alone".into());
        } else if version != VERSION {
            return refuse(format!(
                "this double-write file has version {version}, and this release reads {VERSION}"
            ));
        } else if page_size != self.page_size as u64 {
            return refuse(format!(
                "this double-write file is for pages of {page_size} bytes, not {}",
                self.page_size
            ));
        }
        let end = FIXED_WORDS + 2 * count.min(MOST_PAGES_PER_BATCH as u64) as usize;
        if words[end] != xxh3_64(&header[..end * 8]) {
            // Torn, so the change that it announced never began.
            return Ok(Intent::default());
        }
        Ok(Intent {
            zeroed,
            copies: words[FIXED_WORDS..end]
                .chunks(2)
                .map(|entry| (entry[0], entry[1]))
                .collect(),
        })
    }

    /// Leaves none of the pages named in the side file torn, durably.
    fn settle(&mut self, data: &BlockingDevice) -> Result<()> {
        let Some(intent) = self.unsettled.clone() else {
            return Ok(());
        };
        if !(intent.copies.is_empty() && intent.zeroed.is_empty()) {
            let mut scratch = Arena::new(2, self.page_size)?;
            self.repair(data, &intent, scratch.bytes_mut())
                .map_err(|cause| data.error("cannot repair from the double-write file", cause))?;
            data.sync()?;
        }
        self.unsettled = None;
        Ok(())
    }

    fn repair(
        &mut self,
        data: &BlockingDevice,
        intent: &Intent,
        scratch: &mut [u8],
    ) -> std::io::Result<()> {
        let page_size = self.page_size as u64;
        let page_count = data.raw().size_bytes()?.div_ceil(page_size);
        let (stored, copy) = scratch.split_at_mut(self.page_size);
        for page in intent.zeroed.start..intent.zeroed.end.min(page_count) {
            data.read_padded(page * page_size, stored)?;
            if !checksum::is_intact(stored, page) {
                data.zero_range(page * page_size, page_size)?;
                data.counters().add(Counter::PagesRepaired, 1);
            }
        }
        let copy_offsets = (self.header.bytes_mut().len() as u64..).step_by(self.page_size);
        for (&(page, expected), offset) in intent
            .copies
            .iter()
            .zip(copy_offsets)
            .filter(|((page, _), _)| *page < page_count)
        {
            self.side.read_padded(offset, copy)?;
            data.read_padded(page * page_size, stored)?;
            let copy_is_whole =
                checksum::stored(copy) == expected && checksum::is_intact(copy, page);
            // After a failed sync the kernel's cache can show a page that the disk lacks, so one
            // that looks written is written again.
            let is_torn = !checksum::is_intact(stored, page);
            if copy_is_whole && (stored == copy || is_torn) {
                data.write_all(&[(page * page_size, copy)])?;
                data.counters().add(Counter::PagesRepaired, is_torn.into());
            }
        }
        Ok(())
    }
}
