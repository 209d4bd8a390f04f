//! Getting changed pages to the device, and knowing when they are safe there.

pub(crate) mod batch;
pub(crate) mod dirty_set;
pub(crate) mod flush;
pub(crate) mod lsn;
pub(crate) mod registry;
pub(crate) mod staging;
pub(crate) mod victims;
pub(crate) mod writer;

pub(crate) use crate::store::double_write::DoubleWrite;
pub(crate) use crate::writeback::dirty_set::DirtySet;
pub(crate) use crate::writeback::flush::{OnGuard, SyncLedger};
pub(crate) use crate::writeback::lsn::LsnTable;
pub(crate) use crate::writeback::staging::Staging;
pub(crate) use crate::writeback::victims::Laundry;
pub(crate) use crate::writeback::writer::Writer;
