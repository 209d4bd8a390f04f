//! A tiny pool on a simulated disk, whose pages show any change that is half made or lost.

use bufpool::sim::Disk;
use bufpool::{File, FileOptions, Pool, PoolBuilder, Result};
use shuttle::thread;

pub const PAGE: usize = 512;
pub const PATH: &str = "data";
pub const MOVED: u64 = 1;
pub const MOVER: u64 = 7;

#[derive(Clone)]
pub struct World {
    pub file: File,
    pub pool: Pool,
    pub disk: Disk,
}

/// What every byte of a page holds at the start.
pub fn original(page: u64) -> u8 {
    (page as u8 + 1) * 10
}

impl World {
    pub fn new(frames: usize, pages: u64) -> Self {
        Self::with(frames, pages, false, FileOptions::new())
    }

    pub fn with(frames: usize, pages: u64, background_writer: bool, options: FileOptions) -> Self {
        let builder = Pool::builder().background_writer(background_writer);
        Self::built(builder, frames, pages, options)
    }

    pub fn built(builder: PoolBuilder, frames: usize, pages: u64, options: FileOptions) -> Self {
        let disk = Disk::new(1);
        let builder = builder
            .frames(frames)
            .max_frames(frames + 2)
            .page_size(PAGE);
        let pool = builder.simulated_disk(disk.clone()).build().unwrap();
        let file = pool.open(PATH, options.create(true)).unwrap();
        file.set_page_count(pages).unwrap();
        file.flush().unwrap();
        for page in 0..pages {
            disk.damage(PATH, page * PAGE as u64, &[original(page); PAGE])
                .unwrap();
        }
        Self { file, pool, disk }
    }

    /// A read of `MOVER` will now move `MOVED` to another frame.
    pub fn before_a_move() -> Self {
        Self::before_a_move_from().0
    }

    /// Also tells where `MOVED` lies. Asking afterwards would be one more access for the policy.
    pub fn before_a_move_from() -> (Self, *const u8) {
        let world = Self::new(4, 8);
        for page in [0, MOVED, 2, 3, 4, 3, MOVED, 6] {
            drop(world.file.read(page).unwrap());
        }
        let address = world.address_of(MOVED);
        (world, address)
    }

    pub fn address_of(&self, resident_page: u64) -> *const u8 {
        let guard = self.file.read_if_resident(resident_page).unwrap();
        guard.unwrap().as_ptr()
    }

    /// Runs each job on a thread of its own.
    pub fn race(&self, jobs: &[fn(&World)]) {
        let spawn = |&job: &fn(&World)| {
            let world = self.clone();
            thread::spawn(move || job(&world))
        };
        jobs.iter()
            .map(spawn)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
    }

    /// Plain memory gives shuttle no chance to switch threads, so readers and writers pause halfway.
    pub fn try_value(&self, page: u64) -> Result<u8> {
        let guard = self.file.read(page)?;
        let first = guard[0];
        pause();
        assert_eq!((guard.page(), guard[PAGE - 1]), (page, first));
        Ok(first)
    }

    pub fn value(&self, page: u64) -> u8 {
        self.try_value(page).unwrap()
    }

    pub fn expect_original(&self, page: u64) {
        assert_eq!(self.value(page), original(page));
    }

    pub fn increment(&self, page: u64) {
        increment(&mut self.file.write(page).unwrap());
    }

    /// A page's value is the number of the record that describes it.
    pub fn increment_logged(&self, page: u64) {
        let mut page = self.file.write(page).unwrap();
        increment(&mut page);
        let lsn = page[0].into();
        page.set_lsn(lsn);
    }

    pub fn durable(&self, page: u64) -> u8 {
        let image = self.disk.durable_image(PATH).unwrap();
        let bytes = &image[page as usize * PAGE..][..PAGE];
        assert_eq!(bytes[0], bytes[PAGE - 1], "half a change reached the disk");
        bytes[0]
    }

    /// Checks how often each page was incremented, and that no frame has gone astray.
    pub fn finish(&self, increments: &[u8]) {
        self.file.flush().unwrap();
        for (page, increments) in (0..).zip(increments) {
            assert_eq!(
                (self.value(page), self.durable(page)),
                (original(page) + increments, original(page) + increments)
            );
        }
        let frames = self.pool.frames() as u64;
        self.file.set_page_count(frames).unwrap();
        let _all: Vec<_> = (0..frames)
            .map(|page| self.file.read(page).unwrap())
            .collect();
    }
}

pub fn pause() {
    thread::sleep(std::time::Duration::ZERO);
}

pub fn increment(page: &mut [u8]) {
    let next = page[0] + 1;
    page[..PAGE / 2].fill(next);
    pause();
    page[PAGE / 2..].fill(next);
}
