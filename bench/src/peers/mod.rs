//! What the pool is compared with.

pub mod block_cache;
pub mod direct;
pub mod direct_sqlite;
pub mod fio;
pub mod in_memory;
pub mod libcachesim;
