//! What a seed chooses: the machine, the pool, its files and the disk's weather.

use std::sync::Arc;
use std::time::Duration;

use bufpool::{DirectIo, EngineKind, Pool};
use bufpool_tests::engines;
use bufpool_tests::machine::{FileSystem, Machine, Weather};
use fastrand::Rng;

use super::subject::Subject;

#[derive(Debug)]
pub struct Setup {
    pub file_system: FileSystem,
    engine: EngineKind,
    page_size: usize,
    frames: usize,
    background_writer: bool,
    max_dirty_share: Option<f64>,
    files: Vec<FileSetup>,
}

#[derive(Clone, Copy, Debug)]
pub struct FileSetup {
    pub direct: DirectIo,
    pub checksums: bool,
    pub double_write: bool,
    pub is_logged: bool,
}

/// Takes the next digit of `seed`, in the base of the number of choices.
fn in_turn<T: Copy>(seed: &mut u64, choices: &[T]) -> T {
    let choice = choices[*seed as usize % choices.len()];
    *seed /= choices.len() as u64;
    choice
}

impl Setup {
    /// Any sixteen seeds in a row have each file system, kind of access and engine, with pages
    /// that are smaller than a block and pages that are not.
    pub fn new(mut seed: u64, random: &mut Rng) -> Self {
        let file_system = in_turn(&mut seed, &FileSystem::ALL);
        let accesses = [DirectIo::Require, DirectIo::Off];
        let first_access = in_turn(&mut seed, &accesses);
        let large_page = random.choice([4096, 4096, 16 << 10]).unwrap();
        let page_size = in_turn(&mut seed, &[512, large_page]);
        let mut files = vec![FileSetup::new(first_access, random)];
        if random.u8(..3) == 0 {
            files.push(FileSetup::new(random.choice(accesses).unwrap(), random));
        }
        Self {
            file_system,
            engine: in_turn(&mut seed, &engines()),
            page_size,
            frames: random.choice([12, 32, 256]).unwrap(),
            background_writer: random.bool(),
            max_dirty_share: random.choice([None, None, Some(0.25)]).unwrap(),
            files,
        }
    }

    pub fn pool(&self) -> Pool {
        let builder = Pool::builder().engine(self.engine);
        let builder = builder.page_size(self.page_size).frames(self.frames);
        let builder = builder.background_writer(self.background_writer);
        let builder = match self.max_dirty_share {
            Some(share) => builder.max_dirty_share(share),
            None => builder,
        };
        builder.build().unwrap()
    }

    pub fn subjects(&self, machine: &Arc<Machine>) -> Vec<Subject> {
        let subject = |(number, &setup)| {
            Subject::new(machine, &format!("data{number}"), setup, self.page_size)
        };
        self.files.iter().enumerate().map(subject).collect()
    }
}

impl FileSetup {
    fn new(direct: DirectIo, random: &mut Rng) -> Self {
        let checksums = random.bool();
        Self {
            direct,
            checksums,
            double_write: checksums && random.bool(),
            is_logged: random.bool(),
        }
    }
}

pub fn weather(random: &mut Rng) -> Weather {
    let mut weather = Weather {
        longest_delay: Duration::from_micros(random.choice([0, 500, 4000]).unwrap()),
        marked_write_delay: Duration::from_micros(random.choice([0, 0, 1000]).unwrap()),
        ..Weather::default()
    };
    match random.u8(..10) {
        0..3 => weather.marked_write_failures = random.choice([0.02, 0.2]).unwrap(),
        3 => weather.marked_read_failures = 0.1,
        4 => weather.failures = 0.01,
        _ => {}
    }
    weather
}

pub fn without_failures(weather: Weather) -> Weather {
    Weather {
        longest_delay: weather.longest_delay,
        marked_write_delay: weather.marked_write_delay,
        ..Weather::default()
    }
}
