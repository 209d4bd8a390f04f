//! Safe wrappers over raw requests, and the fixtures that the tests share.

use std::io;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::sync::mpsc;

use blockdev::sim::Disk;
use blockdev::{Device, Direction, Engine, EngineKind, OpenOptions, Request, Segment};
use sandbox::skip;
use tempfile::TempDir;

pub const BLOCK: usize = 4096;

pub fn uring() -> Option<Engine> {
    Engine::new(Some(EngineKind::IoUring))
        .inspect_err(|error| skip(error))
        .ok()
}

pub fn real_engines() -> impl Iterator<Item = Engine> {
    uring()
        .into_iter()
        .chain([Engine::new(Some(EngineKind::Threads)).unwrap()])
}

pub fn all_engines() -> impl Iterator<Item = Engine> {
    real_engines().chain([Engine::simulated(Disk::new(0))])
}

pub fn creating() -> OpenOptions {
    OpenOptions::new().create(true)
}

/// Bytes that differ from block to block and within each.
pub fn pattern(offset: usize, len: usize) -> Vec<u8> {
    (offset..offset + len)
        .map(|at| (at % 251 + at / BLOCK) as u8)
        .collect()
}

/// A file holding the pattern, in a directory of its own.
pub struct Scratch {
    pub directory: TempDir,
    pub path: PathBuf,
}

impl Scratch {
    pub fn new(len: usize) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("data");
        std::fs::write(&path, pattern(0, len)).unwrap();
        Self { directory, path }
    }

    pub fn open(&self, engine: &Engine) -> Device {
        engine.open(&self.path, &OpenOptions::new()).unwrap()
    }

    pub fn contents(&self) -> Vec<u8> {
        std::fs::read(&self.path).unwrap()
    }
}

/// Bytes aligned to a block.
pub struct Buffer {
    storage: Vec<u8>,
    padding: usize,
}

impl Buffer {
    pub fn zeroed(len: usize) -> Self {
        let mut storage = vec![0; len + BLOCK];
        let padding = storage.as_ptr().align_offset(BLOCK);
        storage.truncate(padding + len);
        Self { storage, padding }
    }

    pub fn holding(bytes: &[u8]) -> Self {
        let mut buffer = Self::zeroed(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.storage[self.padding..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.padding..]
    }
}

pub fn segment(bytes: &mut [u8]) -> Segment {
    Segment {
        start: bytes.as_mut_ptr(),
        len: bytes.len(),
    }
}

/// A request that owns its buffer, and hands it to `done`.
pub fn request(
    device: &Device,
    direction: Direction,
    offset: usize,
    mut buffer: Buffer,
    done: impl FnOnce(io::Result<usize>, Buffer) + Send + 'static,
) -> Request {
    let segments = vec![segment(&mut buffer)];
    let done = Box::new(move |result| done(result, buffer));
    // SAFETY: the completion owns the buffer.
    unsafe { Request::new(device.clone(), direction, offset as u64, segments, done) }
}

/// Reads of the given blocks, each of which sends its number and whether it got the pattern.
pub fn checked_reads(
    device: &Device,
    blocks: impl Iterator<Item = usize>,
) -> (Vec<Request>, mpsc::Receiver<(usize, bool)>) {
    let (sender, outcomes) = mpsc::channel();
    let read = |block| {
        let sender = sender.clone();
        request(
            device,
            Direction::Read,
            block * BLOCK,
            Buffer::zeroed(BLOCK),
            move |result, buffer| {
                let is_right = result.is_ok() && *buffer == pattern(block * BLOCK, BLOCK);
                sender.send((block, is_right)).unwrap();
            },
        )
    };
    (blocks.map(read).collect(), outcomes)
}

pub fn count_right(outcomes: impl IntoIterator<Item = (usize, bool)>) -> usize {
    outcomes
        .into_iter()
        .filter(|&(_, is_right)| is_right)
        .count()
}

pub fn transfer<'a>(
    engine: &Engine,
    device: &Device,
    direction: Direction,
    offset: u64,
    parts: impl IntoIterator<Item = &'a mut [u8]>,
) -> io::Result<usize> {
    let (sender, outcome) = mpsc::channel();
    let segments = parts.into_iter().map(segment).collect();
    let done = Box::new(move |result| sender.send(result).unwrap());
    // SAFETY: the parts stay borrowed until the result has arrived.
    let request = unsafe { Request::new(device.clone(), direction, offset, segments, done) };
    engine.submit_and_wait(engine.queue(), &mut vec![request], &|| false);
    outcome.recv().unwrap()
}

pub fn read(engine: &Engine, device: &Device, offset: usize, len: usize) -> io::Result<Vec<u8>> {
    let mut buffer = Buffer::zeroed(len);
    let moved = transfer(
        engine,
        device,
        Direction::Read,
        offset as u64,
        [&mut *buffer],
    )?;
    Ok(buffer[..moved].to_vec())
}

pub fn write(engine: &Engine, device: &Device, offset: usize, bytes: &[u8]) -> io::Result<usize> {
    transfer(
        engine,
        device,
        Direction::Write,
        offset as u64,
        [&mut *Buffer::holding(bytes)],
    )
}

/// Writes two blocks and reads them back.
pub fn assert_round_trip(engine: &Engine, device: &Device) {
    let bytes = pattern(77, 2 * BLOCK);
    assert_eq!(write(engine, device, BLOCK, &bytes).unwrap(), bytes.len());
    device.sync().unwrap();
    assert_eq!(read(engine, device, BLOCK, bytes.len()).unwrap(), bytes);
}
