//! Everything slower than a hit: finding a frame, reading into it, and waiting.

mod acquire;
mod allocate;
mod free_frames;
mod future;
mod line_up;
mod load;
mod polling;
mod read_ahead;
mod spares;

pub(crate) use acquire::{Acquisition, Intent};
pub(crate) use free_frames::FreeFrames;
pub(crate) use load::{Ahead, ReadBatch};
pub(crate) use polling::Polling;
pub(crate) use read_ahead::ReadAhead;
pub(crate) use spares::{FrameQueue, Spares};
