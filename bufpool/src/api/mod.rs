//! What users hold. It checks their arguments, and calls down.
#![forbid(unsafe_code)]

mod access;
mod builder;
mod bytes;
mod file;
mod guard;
mod optimistic;
mod options;
mod pace;
mod pool;
mod recording;
#[cfg(feature = "redb")]
mod redb;
mod stream;
mod warm_start;

pub use builder::PoolBuilder;
pub use file::File;
pub use guard::{ReadGuard, Upgrade, WriteGuard};
pub use optimistic::PageView;
pub use options::FileOptions;
pub use pace::Pace;
pub use pool::Pool;
pub use recording::{Recording, RecordingStats};
pub use stream::PageStream;
pub use warm_start::WarmStart;

#[cfg(feature = "redb")]
pub use self::redb::RedbBackend;
