//! One ring: hands requests to the kernel and takes them back.
//!
//! Any thread submits, under a lock. Only the holder of the ring's one [`Reaper`] takes completions
//! or sleeps in the kernel, and every request completes through it, even one that needs no I/O. So
//! nobody can take away the completion that a sleeper is waiting for.

use std::any::Any;
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use io_uring::squeue::Entry;
use io_uring::{EnterFlags, IoUring, opcode};
use parking_lot::{Mutex, MutexGuard};

use super::buffers::BufferTable;
use super::entry::{self, Opcodes};
use crate::device::OsFile;
use crate::engine::reject_after_shutdown;
use crate::request::Progress;
use crate::{Direction, Request};

/// Room for any usual batch in one system call. Twice as many can be in the kernel at once.
const SUBMISSION_ENTRIES: u32 = 256;
/// The ring to settle for when locked memory is short: it takes two pages.
const FEW_SUBMISSION_ENTRIES: u32 = 32;
/// Enough to share the cost of a system call, and few enough that the device does not run dry.
const MOST_GATHERED: usize = 4;
/// The pause before asking again when the kernel is out of memory or will not let us sleep.
const RETRY_PAUSE: Duration = Duration::from_micros(200);
/// How long to do without the kernel's workers once it could not start one. It takes tens of
/// milliseconds to give up on a worker, so trying again costs a few percent.
const TIME_WITHOUT_WORKERS: Duration = Duration::from_secs(2);

/// Sets up a ring, and checks that it may be entered.
///
/// SINGLE_ISSUER, DEFER_TASKRUN and COOP_TASKRUN stay off: with them a completion would wait for the
/// thread that submitted it.
pub(super) fn create() -> io::Result<Arc<IoUring>> {
    let build = |entries| IoUring::builder().dontfork().build(entries);
    let ring = build(SUBMISSION_ENTRIES)
        .or_else(|_| build(FEW_SUBMISSION_ENTRIES))
        .map_err(|error| explain_refusal("io_uring_setup", &error))?;
    ring.submit()
        .map_err(|error| explain_refusal("io_uring_enter", &error))?;
    Ok(Arc::new(ring))
}

fn explain_refusal(call: &str, error: &io::Error) -> io::Error {
    let cause = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "; a seccomp filter or the io_uring_disabled sysctl forbids it"
        }
        Some(libc::ENOSYS) => "; the kernel lacks it, or a seccomp filter hides it",
        Some(libc::ENOMEM) => "; RLIMIT_MEMLOCK may be used up",
        _ => "",
    };
    io::Error::new(error.kind(), format!("{call} failed: {error}{cause}"))
}

pub(super) struct Ring {
    kernel: Arc<IoUring>,
    opcodes: Opcodes,
    /// Guards the kernel's submission queue too.
    submission: Mutex<Submission>,
    /// Admitted, and their completions have not returned. Raised under the submission lock.
    in_flight: AtomicUsize,
    /// Set, under the submission lock, when `io_uring_enter` fails for good, as it does once a process
    /// sandboxes itself. From then on the reaper does the transfers with blocking calls.
    refused: AtomicBool,
    /// The backlog holds requests that nobody has tried to start. Changed under the submission lock.
    gathered: AtomicBool,
}

#[derive(Default)]
struct Submission {
    /// Requests that have no entry yet.
    backlog: VecDeque<Request>,
    /// Entries pushed and not yet reaped. Kept within the completion queue, which so never overflows.
    outstanding: usize,
    /// The user data of the latest entries, covering at least those that the kernel has not read.
    latest: VecDeque<u64>,
    buffers: BufferTable,
    /// When the kernel last failed to start a worker, if that was lately.
    lacked_worker_at: Option<Instant>,
    shut_down: bool,
}

/// What an entry's user data points to.
struct Flight {
    request: Request,
    route: Route,
}

/// Who does a request's work. Unless the kernel does, the entry is a no-op.
enum Route {
    Kernel,
    /// With blocking calls.
    Reaper,
    /// It needs no I/O, and has this result.
    Settled(io::Result<usize>),
}

impl Submission {
    /// Whether `request` is likely to need a worker that the kernel cannot start. Most reads need none.
    fn lacks_worker_for(&mut self, request: &Request) -> bool {
        self.lacked_worker_at
            .take_if(|at| at.elapsed() > TIME_WITHOUT_WORKERS);
        self.lacked_worker_at.is_some()
            && (request.direction() == Direction::Write || request.has_stalled())
    }
}

impl Flight {
    /// # Safety
    ///
    /// `user_data` must be an entry's that the kernel is done with or will never read, used only once.
    unsafe fn reclaim(user_data: u64) -> Self {
        // SAFETY: `Ring::push_backlog` leaked this box.
        *unsafe { Box::from_raw(user_data as *mut Flight) }
    }
}

/// The right to reap one ring. It is never used on another.
pub(super) struct Reaper {
    unfinished: Vec<Request>,
}

impl Ring {
    pub(super) fn new(kernel: Arc<IoUring>, opcodes: Opcodes) -> (Self, Reaper) {
        let ring = Self {
            kernel,
            opcodes,
            submission: Mutex::default(),
            in_flight: AtomicUsize::new(0),
            refused: AtomicBool::new(false),
            gathered: AtomicBool::new(false),
        };
        (
            ring,
            Reaper {
                unfinished: Vec::new(),
            },
        )
    }

    pub(super) fn kernel(&self) -> &IoUring {
        &self.kernel
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight.load(Ordering::Acquire) == 0
    }

    pub(super) fn is_refused(&self) -> bool {
        self.refused.load(Ordering::Relaxed)
    }

    pub(super) fn stop_admitting(&self) {
        self.submission.lock().shut_down = true;
    }

    /// On return, the kernel has read every entry that was built from the old table.
    pub(super) fn set_buffers(&self, buffers: BufferTable) {
        let mut submission = self.submission.lock();
        self.flush(&mut submission);
        submission.buffers = buffers;
    }

    /// Admits `requests` without starting them, and tells whether they should start now.
    pub(super) fn gather(&self, requests: &mut Vec<Request>) -> bool {
        self.admit(requests).is_some_and(|submission| {
            self.gathered.store(true, Ordering::SeqCst);
            submission.backlog.len() >= MOST_GATHERED || submission.outstanding == 0
        })
    }

    pub(super) fn has_gathered(&self) -> bool {
        self.gathered.load(Ordering::SeqCst)
    }

    pub(super) fn submit(&self, requests: &mut Vec<Request>) {
        if let Some(mut submission) = self.admit(requests) {
            self.push_backlog(&mut submission);
            self.flush(&mut submission);
        }
    }

    /// Submits `requests` and sleeps for a completion, in one system call. It may return early.
    /// There must be a request, here or in flight.
    pub(super) fn submit_and_sleep(&self, _reaper: &mut Reaper, requests: &mut Vec<Request>) {
        let Some(mut submission) = self.admit(requests) else {
            return;
        };
        self.push_backlog(&mut submission);
        let unread = self.unread_entries(&mut submission);
        if self.is_refused() {
            let only_the_kernel_has_work =
                submission.backlog.is_empty() && submission.latest.is_empty();
            drop(submission);
            if only_the_kernel_has_work {
                std::thread::sleep(RETRY_PAUSE);
            }
            return;
        }
        drop(submission);
        // If another submitter hands over our entries first, the kernel returns without sleeping.
        let entered = self.enter(unread, 1);
        if unread > 0 && entered.as_ref().is_ok_and(|&read| read == unread) {
            return;
        }
        if unread > 0 || entered.is_err() {
            let mut submission = self.submission.lock();
            self.note_failure(entered, &mut submission);
            self.flush(&mut submission);
        }
    }

    pub(super) fn has_completions(&self, _reaper: &mut Reaper) -> bool {
        // SAFETY: only the holder of the reaper borrows the completion queue.
        self.is_refused() || !unsafe { self.kernel.completion_shared() }.is_empty()
    }

    /// Completes the requests that have finished, and resubmits the ones that were cut short.
    pub(super) fn reap(&self, reaper: &mut Reaper) {
        let (mut reaped, mut lacks_workers) = (0, false);
        // SAFETY: only the holder of the reaper borrows the completion queue.
        for completion in unsafe { self.kernel.completion_shared() } {
            reaped += 1;
            // SAFETY: each entry gets exactly one completion.
            let Flight { mut request, route } = unsafe { Flight::reclaim(completion.user_data()) };
            let status = completion.result();
            let result = usize::try_from(status).map_err(|_| io::Error::from_raw_os_error(-status));
            let progress = match route {
                Route::Kernel => {
                    // A thread that exits cancels a request once. A lack of workers does so every time.
                    lacks_workers |= status == -libc::ECANCELED && request.has_stalled();
                    request.record(result)
                }
                Route::Reaper => Progress::Finished(request.transfer_blocking()),
                Route::Settled(result) => Progress::Finished(result),
            };
            match progress {
                Progress::Finished(result) => self.complete(request, result),
                Progress::Unfinished => reaper.unfinished.push(request),
            }
        }
        if reaped > 0 {
            let mut submission = self.submission.lock();
            submission.outstanding -= reaped;
            if lacks_workers {
                submission.lacked_worker_at = Some(Instant::now());
            }
            for request in reaper.unfinished.drain(..) {
                submission.backlog.push_front(request);
            }
            self.push_backlog(&mut submission);
            self.flush(&mut submission);
        }
        if self.is_refused() {
            self.finish_without_kernel(reaper);
        }
    }

    fn complete(&self, request: Request, result: io::Result<usize>) {
        request.complete_contained(result);
        self.in_flight.fetch_sub(1, Ordering::Release);
    }

    /// Moves `requests` to the backlog and keeps the lock, or fails them after shutdown.
    fn admit(&self, requests: &mut Vec<Request>) -> Option<MutexGuard<'_, Submission>> {
        let mut submission = self.submission.lock();
        if submission.shut_down && !requests.is_empty() {
            drop(submission);
            reject_after_shutdown(requests);
            return None;
        }
        self.in_flight.fetch_add(requests.len(), Ordering::Relaxed);
        submission.backlog.extend(requests.drain(..));
        Some(submission)
    }

    /// Gives entries to as much of the backlog as the ring has room for.
    fn push_backlog(&self, submission: &mut Submission) {
        self.gathered.store(false, Ordering::Relaxed);
        let params = self.kernel.params();
        while !submission.backlog.is_empty()
            && submission.outstanding < params.cq_entries() as usize
        {
            if self.unread_entries(submission) == params.sq_entries() as usize {
                self.flush(submission);
            }
            if self.is_refused() {
                return;
            }
            let Some(mut request) = submission.backlog.pop_front() else {
                return;
            };
            let no_op = opcode::Nop::new().build();
            let (entry, route) = if submission.lacks_worker_for(&request) {
                (no_op, Route::Reaper)
            } else {
                match self.next_entry(&mut request, &submission.buffers) {
                    Ok(entry) => (entry, Route::Kernel),
                    Err(result) => (no_op, Route::Settled(result)),
                }
            };
            let user_data = Box::into_raw(Box::new(Flight { request, route })) as u64;
            // SAFETY: the lock makes this the only borrow of the submission queue. The flight keeps the
            // entry's file, segment list and memory valid until it is reclaimed.
            unsafe {
                self.kernel
                    .submission_shared()
                    .push(&entry.user_data(user_data))
            }
            .expect("room was made above");
            submission.outstanding += 1;
            submission.latest.push_back(user_data);
        }
    }

    fn next_entry(
        &self,
        request: &mut Request,
        buffers: &BufferTable,
    ) -> Result<Entry, io::Result<usize>> {
        let (medium, attempt) = request.next_attempt()?;
        let Some(file) = (medium as &dyn Any).downcast_ref::<OsFile>() else {
            return Err(Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "io_uring cannot reach a simulated device",
            )));
        };
        Ok(entry::build(&attempt, file, buffers, self.opcodes))
    }

    /// Counts the entries that the kernel has not read, and trims `latest` to them.
    fn unread_entries(&self, submission: &mut Submission) -> usize {
        // SAFETY: the lock makes this the only borrow of the submission queue.
        let unread = unsafe { self.kernel.submission_shared() }.len();
        submission
            .latest
            .drain(..submission.latest.len().saturating_sub(unread));
        unread
    }

    /// Has the kernel read every entry. It can stop early, at an entry that it rejects.
    fn flush(&self, submission: &mut Submission) {
        while !self.is_refused()
            && let unread @ 1.. = self.unread_entries(submission)
        {
            self.note_failure(self.enter(unread, 0), submission);
        }
    }

    fn enter(&self, entries: usize, completions: u32) -> io::Result<usize> {
        let flags = if completions > 0 {
            EnterFlags::GETEVENTS
        } else {
            EnterFlags::empty()
        };
        // SAFETY: no argument is passed, and `push_backlog` vouches for the entries.
        unsafe {
            self.kernel.submitter().enter::<libc::sigset_t>(
                entries as u32,
                completions,
                flags.bits(),
                None,
            )
        }
    }

    fn note_failure(&self, entered: io::Result<usize>, _locked: &mut Submission) {
        match entered.map_err(|error| error.raw_os_error()) {
            Ok(_) | Err(Some(libc::EINTR)) => {}
            Err(Some(libc::EAGAIN | libc::EBUSY | libc::ENOMEM)) => std::thread::sleep(RETRY_PAUSE),
            Err(_) => self.refused.store(true, Ordering::Relaxed),
        }
    }

    fn finish_without_kernel(&self, _reaper: &mut Reaper) {
        let mut submission = self.submission.lock();
        self.unread_entries(&mut submission);
        // SAFETY: the kernel will never read these entries. The ring is entered only under the lock or
        // by the reaper, both of which are ours, and never once it is refused.
        let reclaim = |user_data| unsafe { Flight::reclaim(user_data) }.request;
        let mut stranded: Vec<Request> = submission.latest.drain(..).map(reclaim).collect();
        stranded.extend(submission.backlog.drain(..));
        drop(submission);
        for mut request in stranded {
            let result = request.transfer_blocking();
            self.complete(request, result);
        }
    }
}
