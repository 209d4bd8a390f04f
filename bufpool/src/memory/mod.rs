//! Frames, their latches and the page table.

pub(crate) mod arena;
pub(crate) mod contender;
pub(crate) mod frames;
pub(crate) mod free_list;
pub(crate) mod homes;
pub(crate) mod state;
pub(crate) mod table;
