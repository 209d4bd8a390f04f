//! A child process that reports its progress until it is killed.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout};
use std::time::Duration;

use crate::sandbox::{child_argument, this_test_again};

/// Sets reports apart from what the test harness prints.
const REPORT_MARK: &str = "progress ";

/// The current test, run again in a process that finds its orders in [`Victim::orders`].
pub struct Victim {
    child: Child,
    output: BufReader<ChildStdout>,
    last_report: Option<u64>,
}

impl Victim {
    /// Starts the child, to work on `path` from `start` on.
    pub fn spawn(path: &Path, start: u64) -> Self {
        let argument = format!("{start} {}", path.display());
        let mut child = this_test_again(&argument).spawn().unwrap();
        Self {
            output: BufReader::new(child.stdout.take().unwrap()),
            child,
            last_report: None,
        }
    }

    /// What [`spawn`](Self::spawn) was given, if this process is the child.
    pub fn orders() -> Option<(PathBuf, u64)> {
        let argument = child_argument()?;
        let (start, path) = argument.split_once(' ').unwrap();
        // A failure on any thread must end the child, or the parent would wait for ever.
        std::panic::set_hook(Box::new(|panic| {
            let _ = writeln!(io::stderr(), "{panic}");
            std::process::exit(1);
        }));
        Some((path.into(), start.parse().unwrap()))
    }

    /// Tells the parent how far the child has come.
    pub fn report(progress: u64) {
        let line = format!("\n{REPORT_MARK}{progress}\n");
        io::stdout().write_all(line.as_bytes()).unwrap();
    }

    /// Makes one report, and then does nothing, keeping all that the child has open.
    pub fn report_and_await_kill() -> ! {
        Self::report(0);
        loop {
            std::thread::park();
        }
    }

    /// Waits for that many more reports.
    pub fn await_reports(&mut self, count: usize) {
        for _ in 0..count {
            assert!(self.read_report(), "the child ended by itself");
        }
    }

    /// Sends `SIGKILL` a seeded while after a seeded report, and returns the last report made.
    pub fn kill_at_random(mut self, random: &mut fastrand::Rng) -> u64 {
        self.await_reports(random.usize(1..=4));
        // From at once to a few syncs later, evenly over the orders of magnitude.
        let most_micros = 1 << random.u32(4..14);
        std::thread::sleep(Duration::from_micros(random.u64(..most_micros)));
        self.kill()
    }

    /// Sends `SIGKILL`, and returns the last report made.
    pub fn kill(mut self) -> u64 {
        self.child.kill().unwrap();
        while self.read_report() {}
        let status = self.child.wait().unwrap();
        assert_eq!(status.signal(), Some(libc::SIGKILL), "{status}");
        self.last_report.unwrap()
    }

    fn read_report(&mut self) -> bool {
        let mut lines = (&mut self.output).lines().map(Result::unwrap);
        let report = lines.find_map(|line| Some(line.strip_prefix(REPORT_MARK)?.parse().unwrap()));
        self.last_report = report.or(self.last_report);
        report.is_some()
    }
}

impl Drop for Victim {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
