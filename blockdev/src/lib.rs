//! Moves bytes between memory and a file or block device.
//!
//! An [`Engine`] opens a [`Device`] and carries out [`Request`]s on it, through io_uring where the
//! kernel allows that and through a pool of threads elsewhere. Any thread can finish any request.
//! The crate knows nothing of pages or caching.
//!
//! ```
//! use blockdev::{Direction, Engine, OpenOptions, Request, Segment};
//!
//! #[repr(align(4096))]
//! struct Block([u8; 4096]);
//!
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("data");
//! let engine = Engine::new(None)?;
//! let device = engine.open(&path, &OpenOptions::new().create(true).block_bytes(4096))?;
//!
//! let mut block = Block([7; 4096]);
//! let segments = vec![Segment { start: block.0.as_mut_ptr(), len: 4096 }];
//! let (sender, outcome) = std::sync::mpsc::channel();
//! let done = Box::new(move |result| sender.send(result).unwrap());
//! // SAFETY: `block` is left alone until the request has completed.
//! let request = unsafe { Request::new(device.clone(), Direction::Write, 0, segments, done) };
//!
//! engine.submit_and_wait(engine.queue(), &mut vec![request], &|| false);
//! assert_eq!(outcome.recv().unwrap()?, 4096);
//! device.sync()?;
//! # Ok::<(), std::io::Error>(())
//! ```

mod device;
mod engine;
mod request;
#[cfg(feature = "sim")]
pub mod sim;
mod sys;
mod transfer;

pub use device::{Device, DirectIo, OpenOptions};
pub use engine::{Engine, EngineKind, Queue, Watch};
pub use request::Request;
pub use transfer::{Direction, Segment};
