//! What the cross-crate tests have in common.

pub mod machine;
pub mod seeds;
pub mod victim;

use std::path::PathBuf;

use bufpool::{EngineKind, File, FileOptions, Pool, PoolBuilder};
pub use sandbox;
use tempfile::TempDir;

/// The page size of the tests that do not vary it.
pub const PAGE: usize = 4096;

/// The real engines that this machine can run. Says so if io_uring is not one.
pub fn engines() -> Vec<EngineKind> {
    match Pool::builder()
        .frames(1)
        .engine(EngineKind::IoUring)
        .build()
    {
        Ok(_) => vec![EngineKind::IoUring, EngineKind::Threads],
        Err(error) => {
            eprintln!("skipping io_uring: {error}");
            vec![EngineKind::Threads]
        }
    }
}

/// A pool with one file in a folder of its own.
pub struct Fixture {
    /// The file, named `data`.
    pub file: File,
    /// The pool.
    pub pool: Pool,
    /// The folder, which is removed last.
    pub folder: TempDir,
}

impl Fixture {
    /// A default pool, and a file of zeros.
    pub fn new(frames: usize, pages: u64) -> Self {
        Self::with(Pool::builder().frames(frames), FileOptions::new(), pages)
    }

    /// A file of zeros.
    pub fn with(builder: PoolBuilder, options: FileOptions, pages: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let pool = builder.build().unwrap();
        let file = pool
            .open(folder.path().join("data"), options.create(true))
            .unwrap();
        file.set_page_count(pages).unwrap();
        Self { file, pool, folder }
    }

    /// A file, none of it resident, in which each page starts with its own number.
    pub fn numbered(builder: PoolBuilder, pages: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let pool = builder.build().unwrap();
        let mut bytes = vec![0xa5; pages as usize * pool.page_size()];
        for (number, page) in bytes.chunks_mut(pool.page_size()).enumerate() {
            set_word(page, number as u64);
        }
        std::fs::write(folder.path().join("data"), bytes).unwrap();
        let file = pool
            .open(folder.path().join("data"), FileOptions::new())
            .unwrap();
        Self { file, pool, folder }
    }

    /// A path in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The file's bytes, read past the pool.
    pub fn on_disk(&self) -> Vec<u8> {
        std::fs::read(self.file.path()).unwrap()
    }
}

/// The number at the start of `bytes`.
pub fn word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(*bytes.first_chunk().unwrap())
}

/// Puts a number at the start of `bytes`.
pub fn set_word(bytes: &mut [u8], value: u64) {
    bytes[..8].copy_from_slice(&value.to_le_bytes());
}

/// Runs the README's program.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

/// Runs the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct Embedding;
