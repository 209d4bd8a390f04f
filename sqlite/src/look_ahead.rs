//! Reads ahead of a scan, by following the B-tree.
//!
//! A table's leaves lie among those of its indexes, and anywhere once it has aged. The pool's own
//! read-ahead, which guesses at a stride, finds few of them and wastes reads on the rest, so it is
//! off. But their parent lists them in order, and SQLite reads the parent first.

use std::collections::VecDeque;

use bufpool::Pool;

use crate::error::Result;
use crate::format::{children, is_interior};
use crate::pooled_file::PooledFile;
use crate::walk::{Route, Walk};

/// Interior pages remembered: a path from the root of one tree, or the lowest page of a few.
const PARENTS: usize = 4;
/// Walks followed at once. Each miss of a point read starts one too, which soon gives way.
const WALKS: usize = 8;
/// Enough to keep a disk busy. It is also the most that a scan that stops short can waste.
const MOST_BYTES_AHEAD: usize = 512 << 10;
/// One walk takes at most this part of a small pool.
const POOL_PER_WALK: usize = 32;

pub(crate) struct LookAhead {
    /// Copies, the newest first. They are parsed only at a miss, and do no harm if stale.
    parents: VecDeque<Vec<u8>>,
    walks: Vec<Walk>,
    most_bytes_ahead: usize,
    reads: u64,
}

impl LookAhead {
    pub fn new(pool: &Pool) -> Self {
        let pool_bytes = pool.frames() * pool.page_size();
        Self {
            parents: VecDeque::new(),
            walks: Vec::new(),
            most_bytes_ahead: MOST_BYTES_AHEAD.min(pool_bytes / POOL_PER_WALK),
            reads: 0,
        }
    }

    /// [`PooledFile::read`], with an eye on what will be read next.
    pub fn read(&mut self, file: &PooledFile, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let page_bytes = file.database_page_bytes();
        // Shorter reads are of the header, or of the ends of a long value.
        if buffer.len() <= page_bytes / 2 || !page_bytes.is_power_of_two() {
            return file.read(offset, buffer);
        }
        // SQLite numbers its pages from 1.
        let page = ((offset >> page_bytes.ilog2()) as u32).wrapping_add(1);
        let is_unforeseen_miss = !self.follow(file, page, page_bytes) && !file.is_resident(offset);
        let len = file.read(offset, buffer)?;
        if len == page_bytes && is_interior(buffer) {
            self.remember(buffer);
        } else if is_unforeseen_miss {
            self.start_walk(page);
        }
        Ok(len)
    }

    /// Returns whether `page` is on one of the walks, and if so reads further along that.
    fn follow(&mut self, file: &PooledFile, page: u32, page_bytes: usize) -> bool {
        self.reads += 1;
        let mut walks = self.walks.iter_mut();
        let Some(walk) = walks.find_map(|walk| walk.step_to(page, self.reads)) else {
            return false;
        };
        if let Some(pages) = walk.plan(self.most_bytes_ahead / page_bytes) {
            let offset_of = |page: u32| u64::from(page.wrapping_sub(1)) * page_bytes as u64;
            file.prefetch(pages.map(offset_of), page_bytes);
        }
        true
    }

    fn remember(&mut self, parent: &[u8]) {
        let is_full = self.parents.len() == PARENTS;
        let mut copy = self.parents.pop_back_if(|_| is_full).unwrap_or_default();
        parent.clone_into(&mut copy);
        self.parents.push_front(copy);
    }

    fn start_walk(&mut self, page: u32) {
        let among_siblings = self.parents.iter().find_map(|parent| {
            let at = children(parent).position(|child| child == page)?;
            Some((Route::Children(children(parent).collect()), at))
        });
        let (route, at) = among_siblings.unwrap_or((Route::Onwards(page), 0));
        let mut walk = Walk::new(route, at, self.reads);
        if walk.is_at_either_end()
            && let Some(earlier) = self.walks.iter().position(Walk::is_finished_scan)
        {
            walk.follow_on(self.walks.swap_remove(earlier));
        }
        if self.walks.len() < WALKS {
            self.walks.push(walk);
        } else if let Some(oldest) = self.walks.iter_mut().min_by_key(|walk| walk.expiry()) {
            *oldest = walk;
        }
    }
}
