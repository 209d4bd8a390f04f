//! A value for each frame.

use crate::ids::FrameId;

/// Grows as frames come into use. A frame never set has the default value.
#[derive(Default)]
pub(in crate::policy) struct PerFrame<T>(Vec<T>);

impl<T: Copy + Default> PerFrame<T> {
    pub fn get(&self, frame: FrameId) -> T {
        self.0.get(frame.index()).copied().unwrap_or_default()
    }

    /// Gives back the old value.
    pub fn set(&mut self, frame: FrameId, value: T) -> T {
        if self.0.len() <= frame.index() {
            self.0.resize(frame.index() + 1, T::default());
        }
        std::mem::replace(&mut self.0[frame.index()], value)
    }
}
