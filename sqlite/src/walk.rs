//! How far a cursor has come along a row of pages, and how far ahead of it to read.

/// A walk of this many pages is taken for a scan. A shorter one gains little, and may be chance.
const SHORTEST_SCAN: usize = 4;
/// Pages in the log or in SQLite's own cache are never asked for, so a walk may take steps this long.
const LONGEST_STEP: usize = 16;
/// For each page of its length, up to `LONGEST_STEP`, a walk outlasts this many other reads.
const PATIENCE_PER_PAGE: u64 = 8;

pub(crate) enum Route {
    /// The children of one interior page.
    Children(Vec<u32>),
    /// The file from this page on, for pages with no known parent, as a long value's are.
    Onwards(u32),
}

impl Route {
    fn page(&self, index: usize) -> Option<u32> {
        match self {
            Self::Children(pages) => pages.get(index).copied(),
            Self::Onwards(first) => first.checked_add(index.try_into().ok()?),
        }
    }
}

pub(crate) struct Walk {
    route: Route,
    /// The index of the page last read, and of the first that has not been asked for.
    at: usize,
    asked_until: usize,
    length: usize,
    /// The connection's count of reads, at the last step.
    seen_at: u64,
}

impl Walk {
    pub fn new(route: Route, at: usize, now: u64) -> Self {
        Self {
            route,
            at,
            asked_until: 0,
            length: 1,
            seen_at: now,
        }
    }

    /// Moves on, if `page` comes soon. A short walk takes short steps, so that chance does not keep
    /// it going.
    pub fn step_to(&mut self, page: u32, now: u64) -> Option<&mut Self> {
        if self.length == 1 && self.at > 0 && self.route.page(self.at - 1) == Some(page) {
            self.turn_round();
        }
        let mut soon = self.at + 1..=self.at + self.length.min(LONGEST_STEP);
        self.at = soon.find(|&index| self.route.page(index) == Some(page))?;
        self.length += 1;
        self.seen_at = now;
        Some(self)
    }

    /// The pages to ask for now. It keeps ahead by half as far as it has come, so at most a third
    /// is ever wasted, and tops up only when half of that is used, so that the reads are large.
    pub fn plan(&mut self, most_ahead: usize) -> Option<impl Iterator<Item = u32>> {
        let (next, lead) = (self.at + 1, most_ahead.min(self.length / 2));
        let start = self.asked_until.max(next);
        if self.length < SHORTEST_SCAN || lead == 0 || start - next > lead / 2 {
            return None;
        }
        self.asked_until = next + lead;
        Some((start..next + lead).map_while(|index| self.route.page(index)))
    }

    /// Of a parent's children, which is where a scan goes on that has finished another parent's.
    pub fn is_at_either_end(&self) -> bool {
        matches!(&self.route, Route::Children(pages) if self.at == 0 || self.at + 1 == pages.len())
    }

    pub fn is_finished_scan(&self) -> bool {
        self.length >= SHORTEST_SCAN && self.route.page(self.at + 1).is_none()
    }

    /// Takes over at the speed that `earlier` had reached.
    pub fn follow_on(&mut self, earlier: Self) {
        self.length += earlier.length;
        if self.at > 0 {
            self.turn_round();
        }
    }

    /// The walk that expires first is the one replaced.
    pub fn expiry(&self) -> u64 {
        self.seen_at + PATIENCE_PER_PAGE * self.length.min(LONGEST_STEP) as u64
    }

    fn turn_round(&mut self) {
        if let Route::Children(pages) = &mut self.route {
            pages.reverse();
            self.at = pages.len() - 1 - self.at;
        }
    }
}
