//! Each file's list of the frames that are dirty or being written, in the order that they became so.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::error::{Error, Result};
use crate::ids::FrameId;
use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst};

/// A list has a stripe for so many frames, so that no walk holds a lock for long, and writers
/// seldom meet.
const FRAMES_PER_STRIPE: usize = 4096;
const MOST_STRIPES: usize = 64;
/// Adjacent frames share a stripe, so that two stripes do not share a cache line of links.
const FRAMES_PER_BLOCK: usize = 64;

/// A link holds a frame's number plus one, so that untouched memory means "in no list".
const UNLISTED: u32 = 0;
const END: u32 = u32::MAX;
const OLDER: usize = 0;
const NEWER: usize = 1;

/// The links of all the lists. A frame's are used only under its stripe's lock.
pub(super) struct DirtyFrames {
    links: Box<[[AtomicU32; 2]]>,
    /// In the lists that are counted.
    len: CachePadded<AtomicUsize>,
}

pub(super) struct DirtyList {
    /// The oldest and the newest frame of each.
    stripes: Box<[Mutex<[u32; 2]>]>,
    len: AtomicUsize,
    is_counted: bool,
}

impl DirtyList {
    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    fn stripe(&self, frame: FrameId) -> &Mutex<[u32; 2]> {
        &self.stripes[frame.index() / FRAMES_PER_BLOCK % self.stripes.len()]
    }
}

impl DirtyFrames {
    pub fn new(frames: usize) -> Result<Self> {
        let links = bytemuck::try_zeroed_slice_box(frames).map_err(|()| Error::out_of_memory())?;
        let len = CachePadded::default();
        Ok(Self { links, len })
    }

    pub fn new_list(&self, is_counted: bool) -> DirtyList {
        let stripes = (self.links.len() / FRAMES_PER_STRIPE).clamp(1, MOST_STRIPES);
        DirtyList {
            stripes: (0..stripes).map(|_| Mutex::new([END; 2])).collect(),
            len: AtomicUsize::new(0),
            is_counted,
        }
    }

    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    /// The caller has already marked the frame as modified.
    pub fn insert(&self, list: &DirtyList, frame: FrameId) {
        let mut ends = list.stripe(frame).lock();
        if self.links[frame.index()][OLDER].load(Relaxed) == UNLISTED {
            self.append(&mut ends, frame);
            list.len.fetch_add(1, SeqCst);
            self.len.fetch_add(list.is_counted.into(), SeqCst);
        }
    }

    /// Takes a listed frame out, or makes it the newest if it `stays`. That is asked under the
    /// lock, so a change either shows in it or is inserted afterwards.
    pub fn remove_unless(&self, list: &DirtyList, frame: FrameId, stays: impl FnOnce() -> bool) {
        let mut ends = list.stripe(frame).lock();
        let own = &self.links[frame.index()];
        let [older, newer] = [OLDER, NEWER].map(|side| own[side].swap(UNLISTED, Relaxed));
        self.point(&mut ends, older, NEWER, newer);
        self.point(&mut ends, newer, OLDER, older);
        if stays() {
            self.append(&mut ends, frame);
        } else {
            list.len.fetch_sub(1, SeqCst);
            self.len.fetch_sub(list.is_counted.into(), SeqCst);
        }
    }

    /// Visits frames, oldest first, until `visit` has taken about `most`. With no limit, it sees every
    /// frame that is in the list from start to end. A frame keeps its page during its visit.
    pub fn visit(&self, list: &DirtyList, most: usize, mut visit: impl FnMut(FrameId) -> bool) {
        if list.len() == 0 {
            return;
        }
        for stripe in &list.stripes {
            let ends = stripe.lock();
            let (mut link, mut wanted) = (ends[OLDER], most.div_ceil(list.stripes.len()));
            while link != END && wanted > 0 {
                wanted -= usize::from(visit(FrameId(link - 1)));
                link = self.links[link as usize - 1][NEWER].load(Relaxed);
            }
        }
    }

    fn append(&self, ends: &mut [u32; 2], frame: FrameId) {
        let (link, newest) = (frame.0 + 1, ends[NEWER]);
        self.point(ends, link, OLDER, newest);
        self.point(ends, link, NEWER, END);
        self.point(ends, newest, NEWER, link);
        ends[NEWER] = link;
    }

    /// Sets the link on one side of `from`. What is newer than the end is the oldest frame.
    fn point(&self, ends: &mut [u32; 2], from: u32, side: usize, to: u32) {
        match from {
            END => ends[1 - side] = to,
            _ => self.links[from as usize - 1][side].store(to, Relaxed),
        }
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    #[test]
    fn lists_that_share_the_links_match_plain_queues() {
        let mut random = fastrand::Rng::with_seed(1);
        let frames = DirtyFrames::new(40).unwrap();
        let lists = [true, false].map(|is_counted| frames.new_list(is_counted));
        let mut models = [Vec::new(), Vec::new()];
        for _ in 0..5000 {
            let frame = FrameId(random.u32(..40));
            let (list, model) = (&lists[frame.index() % 2], &mut models[frame.index() % 2]);
            if model.contains(&frame) && random.bool() {
                let stays = random.bool();
                frames.remove_unless(list, frame, || stays);
                model.retain(|&listed| listed != frame);
                model.extend(stays.then_some(frame));
            } else {
                frames.insert(list, frame);
                model.extend((!model.contains(&frame)).then_some(frame));
            }
            let mut listed = Vec::new();
            frames.visit(list, usize::MAX, |frame| {
                listed.push(frame);
                true
            });
            assert_eq!((&listed, list.len()), (&*model, model.len()));
            assert_eq!(frames.len(), models[0].len());
        }
    }
}
