//! The user at the terminal: warnings, a progress bar, and Ctrl-C.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::failure::{Failure, Result};

/// Like `eprintln!`, but a closed standard error is no reason to panic.
pub fn tell(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

pub fn warn(message: impl Display) {
    tell(format_args!("warning: {message}"));
}

pub struct Progress {
    interrupted: Arc<AtomicBool>,
}

impl Progress {
    /// From here on, the first Ctrl-C asks the work to stop, and a second ends the process.
    pub fn catching_interrupts() -> Result<Progress> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_default(signal, interrupted.clone())
                .and_then(|_| flag::register(signal, interrupted.clone()))
                .map_err(|error| Failure::Run(format!("cannot catch Ctrl-C: {error}")))?;
        }
        Ok(Progress { interrupted })
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    /// A bar that shows only on a terminal, and leaves no trace when dropped.
    pub fn bar(&self, task: impl Into<String>, total: u64) -> ProgressBar {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta:>4}");
        ProgressBar::new(total)
            .with_style(style.expect("the template is valid"))
            .with_message(task.into())
            .with_finish(ProgressFinish::AndClear)
    }
}
