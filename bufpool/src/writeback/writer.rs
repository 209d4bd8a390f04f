//! The background thread that writes dirty victims. It sleeps until there are some.

use std::sync::Arc;

use super::WriteBack;
use crate::error::{Error, Result};
use crate::event::Event;
use crate::sync::{AtomicBool, Mutex, Ordering::SeqCst, thread};

#[derive(Default)]
pub(super) struct Writer {
    stopping: AtomicBool,
    work: Event,
    thread: Mutex<Option<thread::JoinHandle<()>>>,
}

impl Writer {
    pub fn nudge(&self) {
        self.work.notify();
    }
}

impl WriteBack {
    /// Starts the thread if need be, and has it write what is waiting, however little.
    pub fn demand_writer(self: &Arc<Self>) -> Result<()> {
        let mut running = self.writer.thread.lock();
        if running.is_none() {
            let writeback = self.clone();
            let spawned = thread::Builder::new()
                .name("bufpool-writer".into())
                .spawn(move || writeback.run_writer());
            *running =
                Some(spawned.map_err(|cause| Error::io("cannot start the writer thread", cause))?);
        }
        self.writer.nudge();
        Ok(())
    }

    pub fn stop_writer(&self) {
        self.writer.stopping.store(true, SeqCst);
        self.writer.nudge();
        let running = self.writer.thread.lock().take();
        // A waker that this thread woke may have dropped the pool's last handle.
        if let Some(running) =
            running.filter(|running| running.thread().id() != thread::current().id())
        {
            let _ = running.join();
        }
    }

    fn run_writer(&self) {
        loop {
            let ticket = self.writer.work.listen();
            if self.writer.stopping.load(SeqCst) {
                return;
            }
            self.write_victims();
            self.writer.work.wait(ticket);
        }
    }
}
