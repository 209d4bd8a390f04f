//! The io_uring engine: a few rings, each of which any thread may submit to or reap.

mod buffers;
mod entry;
mod queue;
mod ring;
mod watcher;

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use self::queue::RingQueue;
use self::ring::Ring;
use self::watcher::Watcher;
use super::{Condition, Driver, EngineKind, Queue, queue_count};
use crate::device::OsFile;
use crate::{Device, OpenOptions, Request, Segment};

pub(super) struct Uring {
    queues: Arc<[RingQueue]>,
    watcher: Watcher,
    /// Whether any memory is registered. Held while the registration changes.
    has_buffers: Mutex<bool>,
}

impl Uring {
    pub(super) fn start() -> io::Result<Self> {
        let mut kernel_rings = vec![ring::create()?];
        // Rings count against RLIMIT_MEMLOCK, and fewer will do.
        kernel_rings.extend((1..queue_count()).map_while(|_| ring::create().ok()));
        let opcodes = entry::Opcodes::probe(&kernel_rings[0])?;
        let queues: Arc<[RingQueue]> = kernel_rings
            .into_iter()
            .map(|kernel| RingQueue::new(Ring::new(kernel, opcodes)))
            .collect();
        let watcher = Watcher::new(Arc::clone(&queues))?;
        Ok(Self {
            queues,
            watcher,
            has_buffers: Mutex::new(false),
        })
    }

    fn ring_queue(&self, queue: Queue) -> &RingQueue {
        &self.queues[queue.index(self.queues.len())]
    }
}

impl Driver for Uring {
    fn kind(&self) -> EngineKind {
        EngineKind::IoUring
    }

    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Device> {
        let reap = || self.queues.iter().for_each(RingQueue::poll);
        let file = OsFile::open(path, options, &reap)?;
        Ok(file.into_device())
    }

    unsafe fn register_memory(&self, regions: &[Segment]) -> usize {
        let rings: Vec<&Ring> = self.queues.iter().map(RingQueue::ring).collect();
        let mut has_buffers = self.has_buffers.lock();
        if *has_buffers {
            buffers::unregister(&rings);
        }
        // SAFETY: the caller keeps the regions mapped.
        let registered_bytes = unsafe { buffers::register(&rings, regions) };
        *has_buffers = registered_bytes > 0;
        registered_bytes
    }

    fn queue(&self) -> Queue {
        Queue::of_this_thread(self.queues.len())
    }

    fn submit(&self, queue: Queue, requests: &mut Vec<Request>) {
        self.ring_queue(queue).submit(requests);
        self.watcher.stand_in_if_missing();
    }

    fn submit_soon(&self, queue: Queue, requests: &mut Vec<Request>) {
        let is_due = self.ring_queue(queue).ring().gather(requests);
        // A new watch is counted and then looks for gathered requests, so one of the two sees the other.
        if is_due || self.watcher.is_watched() {
            self.submit(queue, requests);
        }
    }

    fn submit_and_wait(
        &self,
        queue: Queue,
        requests: &mut Vec<Request>,
        done: Condition<'_>,
    ) -> bool {
        let is_done = self.ring_queue(queue).submit_and_wait(requests, done);
        self.watcher.stand_in_if_missing();
        is_done
    }

    fn poll(&self, queue: Queue) {
        self.ring_queue(queue).start_gathered();
        self.ring_queue(queue).poll();
    }

    fn begin_watch(&self) {
        self.watcher.begin();
        self.queues.iter().for_each(RingQueue::start_gathered);
    }

    fn end_watch(&self) {
        self.watcher.end();
    }

    fn shutdown(&self) {
        for queue in self.queues.iter() {
            queue.ring().stop_admitting();
            queue.drain();
        }
        self.watcher.stop();
        // SAFETY: no regions are given.
        unsafe { self.register_memory(&[]) };
    }
}
