//! Getting changed pages to the device, and knowing when they are safe there.

mod batch;
mod dirty_set;
mod double_write;
mod flush;
mod laundry;
mod lsn;
mod staging;
mod transfer;
mod writer;

pub(crate) use dirty_set::DirtySet;
pub(crate) use double_write::DoubleWrite;
pub(crate) use flush::{OnGuard, SyncLedger};
pub(crate) use laundry::Laundry;
pub(crate) use lsn::LsnTable;
pub(crate) use staging::Staging;
pub(crate) use writer::Writer;
