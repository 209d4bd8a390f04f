//! Everything slower than a hit: finding a frame, reading into it, and waiting.

pub(crate) mod acquire;
pub(crate) mod allocate;
pub(crate) mod closing;
pub(crate) mod extent;
pub(crate) mod fence;
pub(crate) mod future;
pub(crate) mod line_up;
pub(crate) mod load;
pub(crate) mod polling;
pub(crate) mod prefetched;
pub(crate) mod read_ahead;
pub(crate) mod resize;
pub(crate) mod wait;

pub(crate) use crate::cache::acquire::{Acquisition, Intent};
pub(crate) use crate::cache::load::{Ahead, ReadBatch};
pub(crate) use crate::cache::polling::Polling;
pub(crate) use crate::cache::prefetched::{FrameQueue, Spares};
pub(crate) use crate::cache::read_ahead::ReadAhead;
pub(crate) use crate::memory::free_list::FreeFrames;
