//! The pool on ext4 and XFS, over a disk that is slow, fails and loses power. These need root.

mod aborted_journal;
mod failed_syncs;
mod rig;
mod slow_writes;
mod truncations;
mod workload;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bufpool::{EngineKind, File, Pool};
use bufpool_tests::engines;
use bufpool_tests::machine::{FileSystem, MARK, Machine, Weather};

/// Runs `body` on a new machine with each file system that can be had.
fn on_each_file_system(mut body: impl FnMut(&Machine)) {
    for file_system in FileSystem::ALL {
        if let Some(machine) = Machine::new(0, file_system) {
            println!("on {file_system:?}");
            body(&machine);
        }
    }
}

/// Runs `body` with a pool of each engine, on each file system.
fn with_each_engine(page_size: usize, mut body: impl FnMut(&Machine, &Pool)) {
    on_each_file_system(|machine| {
        for engine in engines() {
            println!("with {engine}");
            body(machine, &pool_of(engine, page_size));
        }
    });
}

/// A pool that writes only when a call needs it to.
fn pool_of(engine: EngineKind, page_size: usize) -> Pool {
    let builder = Pool::builder().engine(engine).page_size(page_size);
    builder.frames(16).background_writer(false).build().unwrap()
}

/// Bytes that the disk singles out.
fn marked(len: usize) -> Vec<u8> {
    MARK.into_iter().cycle().take(len).collect()
}

fn holding_marked_writes(delay: Duration) -> Weather {
    Weather {
        marked_write_delay: delay,
        ..Weather::default()
    }
}

/// Makes the machine's file `name` hold just these bytes, durably.
fn store(machine: &Machine, name: &str, bytes: &[u8]) -> PathBuf {
    let path = machine.path().join(name);
    fs::write(&path, bytes).unwrap();
    for synced in [&path, machine.path()] {
        fs::File::open(synced).unwrap().sync_all().unwrap();
    }
    path
}

/// What a file holds after a power cut.
fn after_a_cut(machine: &Machine, path: &Path) -> Vec<u8> {
    machine.restart();
    fs::read(path).unwrap()
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.len() as usize];
    file.read_at(0, &mut bytes).unwrap();
    bytes
}
