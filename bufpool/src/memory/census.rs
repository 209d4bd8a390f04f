//! Looking over the frames, for those who ask how the pool is used or wait for any frame at all.

use super::state::{PARKED, PINNED};
use super::{Memory, Standing};
use crate::ids::{FileId, FrameId, PageKey};

/// Takes about a tenth of a millisecond, and tells a share to within half a point.
const MOST_FRAMES_SAMPLED: usize = 1 << 16;

/// Pages of one file, or of all.
pub(crate) struct Census {
    pub resident: usize,
    /// By a guard or a pin.
    pub pinned: usize,
    pub held: usize,
}

impl Memory {
    /// Guards and a file's pages are counted nowhere, since hits and misses would pay for it. So in
    /// a large pool they are estimated from a sample.
    pub fn census(&self, file: Option<FileId>) -> Census {
        let frames = self.frame_count();
        // Odd, so that it does not keep step with a pattern in the page numbers.
        let step = frames.div_ceil(MOST_FRAMES_SAMPLED) | 1;
        let (mut resident, mut guarded) = (0, 0);
        for frame in FrameId::each(0..frames).step_by(step) {
            let (state, key) = (self[frame].state(), self[frame].key());
            if key != PageKey::NONE && file.is_none_or(|file| file == key.file()) {
                resident += step;
                guarded += step * usize::from(state.guards() > 0 && !state.has(PINNED));
            }
        }
        let (pinned, held) = self.count_pins(file);
        let in_use = frames.saturating_sub(self.free_count());
        Census {
            resident: file.map_or(in_use, |_| resident.min(in_use)),
            pinned: frames.min(pinned + guarded),
            held,
        }
    }

    /// Has the room notified when the guards of any frame have all gone, which they otherwise do in
    /// silence. Fails if some frame has neither a guard nor a pin.
    pub fn watch_guards(&self) -> bool {
        FrameId::each(0..self.frame_count()).all(|frame| {
            loop {
                let state = self[frame].state();
                if state.guards() == 0 {
                    return state.has(PINNED) || state.standing() == Standing::Retired;
                } else if state.has(PARKED) || self[frame].replace(state, state.with(PARKED)) {
                    return true;
                }
            }
        })
    }
}
