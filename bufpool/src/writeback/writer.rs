//! The background thread that washes dirty victims. It sleeps until there are some.

use std::sync::Arc;

use crate::cache::wait::Shared;
use crate::error::{Error, Result};
use crate::event::Event;
use crate::sync::{AtomicBool, Mutex, Ordering::SeqCst, thread};

#[derive(Default)]
pub(crate) struct Writer {
    stopping: AtomicBool,
    work: Event,
    thread: Mutex<Option<thread::JoinHandle<()>>>,
}

impl Writer {
    pub(crate) fn nudge(&self) {
        self.work.notify();
    }

    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
        self.work.notify();
        let running = self.thread.lock().take();
        // A waker that this thread woke may have dropped the pool's last handle.
        if let Some(running) =
            running.filter(|running| running.thread().id() != thread::current().id())
        {
            let _ = running.join();
        }
    }
}

impl Shared {
    /// Starts the thread if need be, and has it wash what is waiting, however little.
    pub fn demand_writer(self: &Arc<Self>) -> Result<()> {
        let mut running = self.writer.thread.lock();
        if running.is_none() {
            let shared = self.clone();
            let spawned = thread::Builder::new()
                .name("bufpool-writer".into())
                .spawn(move || shared.run_writer());
            *running =
                Some(spawned.map_err(|cause| Error::io("cannot start the writer thread", cause))?);
        }
        self.writer.nudge();
        Ok(())
    }

    fn run_writer(&self) {
        let writer = &self.writer;
        loop {
            let ticket = writer.work.listen();
            if writer.stopping.load(SeqCst) {
                return;
            }
            self.wash();
            writer.work.wait(ticket);
        }
    }
}
