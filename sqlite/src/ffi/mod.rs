//! The boundary with C, and all of the crate's `unsafe`. It converts arguments and decides nothing.

mod abi;
mod file_methods;
mod host;
mod journal_methods;
mod log_methods;
mod overlay;
mod stock_file;
mod vfs;

pub(crate) use abi::{Api, code, flag};
pub(crate) use host::FileName;
pub(crate) use stock_file::StockFile;
pub(crate) use vfs::register;
