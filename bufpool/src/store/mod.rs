//! One open file.

pub(crate) mod checksum;
pub(crate) mod double_write;
pub(crate) mod file;
pub(crate) mod transfer;
