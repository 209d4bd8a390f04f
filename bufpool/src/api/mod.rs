//! What users hold. It checks their arguments, and calls down.
#![forbid(unsafe_code)]

mod access;
mod builder;
mod bytes;
mod file;
mod gauges;
mod guard;
mod hold;
#[cfg(feature = "metrics")]
mod metrics;
mod optimistic;
mod options;
mod owned;
mod pace;
mod pin;
mod pool;
mod recording;
#[cfg(feature = "redb")]
mod redb;
mod stream;
mod warm_start;

pub use builder::PoolBuilder;
pub use file::File;
pub use gauges::Gauges;
pub use guard::{ReadGuard, Upgrade, WriteGuard};
pub use hold::HeldPage;
pub use optimistic::{OptimisticGuard, PageView};
pub use options::FileOptions;
pub use owned::{OwnedReadGuard, OwnedWriteGuard};
pub use pace::Pace;
pub use pin::PinnedPage;
pub use pool::Pool;
pub use recording::{Recording, RecordingStats};
pub use stream::PageStream;
pub use warm_start::WarmStart;

#[cfg(feature = "redb")]
pub use self::redb::RedbBackend;
