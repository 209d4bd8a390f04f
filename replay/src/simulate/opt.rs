//! Belady's optimum: admit every page, and evict the one whose next use is furthest off.

use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use super::Cache;
use crate::failure::{Failure, Result};
use crate::plan::{Access, Plan, Step};

const NEVER: usize = usize::MAX;

/// For each access, the index of the next access to its page. A trim in between makes it
/// [`NEVER`], since the page is then not worth keeping.
#[derive(Default)]
pub struct NextUses(Vec<usize>);

impl NextUses {
    pub fn new(plan: &Plan) -> Result<NextUses> {
        let mut next_uses = Vec::new();
        if next_uses.try_reserve_exact(plan.accesses as usize).is_err() {
            return Err(Failure::Run(format!(
                "opt needs 8 bytes for each of {} accesses, which is more memory than there is",
                plan.accesses
            )));
        }
        let mut last_uses = FxHashMap::default();
        for step in plan.steps() {
            match step? {
                Step::Access(access) => {
                    for page in access.page_range() {
                        if let Some(last) = last_uses.insert(page, next_uses.len()) {
                            next_uses[last] = next_uses.len();
                        }
                        next_uses.push(NEVER);
                    }
                }
                Step::Trim { first_page, pages } => {
                    for page in first_page..first_page + pages {
                        last_uses.remove(&page);
                    }
                }
                Step::Sync | Step::Measure => {}
            }
        }
        Ok(NextUses(next_uses))
    }
}

/// Knows a resident page only by the index of its next use. A page that has none is forgotten at
/// once, since its frame is as good as free.
pub struct Belady<'a> {
    next_uses: &'a [usize],
    now: usize,
    free_frames: usize,
    will_hit: Vec<bool>,
    /// The next uses of resident pages, and below them some that are already past.
    furthest: BinaryHeap<usize>,
}

impl<'a> Belady<'a> {
    pub fn new(next_uses: &'a NextUses, frames: usize) -> Belady<'a> {
        Belady {
            next_uses: &next_uses.0,
            now: 0,
            free_frames: frames,
            will_hit: vec![false; next_uses.0.len()],
            furthest: BinaryHeap::new(),
        }
    }
}

impl Cache for Belady<'_> {
    fn access(&mut self, _request: &Access, _page: u64) -> bool {
        let hit = self.will_hit[self.now];
        if !hit {
            if self.free_frames > 0 {
                self.free_frames -= 1;
            } else if let Some(victim) = self.furthest.pop() {
                self.will_hit[victim] = false;
            }
        }
        match self.next_uses[self.now] {
            NEVER => self.free_frames += 1,
            next => {
                self.will_hit[next] = true;
                self.furthest.push(next);
            }
        }
        self.now += 1;
        hit
    }
}
