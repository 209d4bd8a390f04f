//! The pool on ext4 and XFS, over a disk that is slow, fails and loses power. These need root.

mod aborted_journal;
mod rig;

use bufpool_tests::machine::{FileSystem, Machine};

/// Runs `body` on a new machine with each file system that can be had.
fn on_each_file_system(mut body: impl FnMut(&Machine)) {
    for file_system in FileSystem::ALL {
        if let Some(machine) = Machine::new(0, file_system) {
            println!("on {file_system:?}");
            body(&machine);
        }
    }
}
