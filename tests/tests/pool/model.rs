//! Random operations on two files, through a pool far smaller than either, against plain bytes.

use std::path::PathBuf;

use bufpool::policy::Hint;
use bufpool::{DirectIo, EngineKind, ErrorKind, File, FileOptions, Pool, Upgrade};
use bufpool_tests::engines;
use fastrand::Rng;
use futures::executor::block_on;

const MOST_PAGES: u64 = 300;
const MOST_FRAMES: usize = 24;

struct Modelled {
    file: File,
    path: PathBuf,
    options: FileOptions,
    bytes: Vec<u8>,
    page_size: usize,
}

impl Modelled {
    fn page_count(&self) -> u64 {
        self.bytes.len().div_ceil(self.page_size) as u64
    }

    fn expected(&self, page: u64) -> Vec<u8> {
        let mut bytes: Vec<u8> = self.bytes[page as usize * self.page_size..]
            .iter()
            .copied()
            .take(self.page_size)
            .collect();
        bytes.resize(self.page_size, 0);
        bytes
    }

    fn store(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes
            .resize(self.bytes.len().max(offset + bytes.len()), 0);
        self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn read(&self, random: &mut Rng, page: u64) {
        let file = &self.file;
        let seen = match random.u32(..6) {
            0 => file.try_read(page).unwrap().map(|guard| guard.to_vec()),
            1 => file
                .read_if_resident(page)
                .unwrap()
                .map(|guard| guard.to_vec()),
            2 => Some(block_on(file.read_async(page)).unwrap().to_vec()),
            3 => {
                let mut copy = vec![0; self.page_size];
                file.read_optimistic(page, |view| view.copy_to(0, &mut copy))
                    .unwrap()
                    .unwrap();
                Some(copy)
            }
            4 => Some(file.with_hint(Hint::Once).read(page).unwrap().to_vec()),
            _ => Some(file.read(page).unwrap().to_vec()),
        };
        assert!(
            seen.is_none_or(|seen| seen == self.expected(page)),
            "page {page}"
        );
    }

    fn write(&mut self, random: &mut Rng, page: u64) {
        let (file, mut expected) = (self.file.clone(), self.expected(page));
        let mut guard = match random.u32(..6) {
            0 => {
                expected.fill(0);
                file.overwrite(page).unwrap()
            }
            1 => block_on(file.write_async(page)).unwrap(),
            2 => match file.read(page).unwrap().upgrade().unwrap() {
                Upgrade::Unchanged(guard) => guard,
                Upgrade::MayHaveChanged(_) => panic!("nobody else writes"),
            },
            _ => file.write(page).unwrap(),
        };
        assert!(*guard == expected, "page {page}");
        let start = random.usize(..self.page_size);
        random.fill(&mut guard[start..]);
        self.store(page as usize * self.page_size, &guard);
    }

    fn step(&mut self, random: &mut Rng) {
        let count = self.page_count();
        if count == 0 {
            return self.set_len(random.usize(..MOST_PAGES as usize * self.page_size));
        }
        // Half of the accesses go to a few pages, so that there are hits too.
        let page = random.u64(
            ..if random.clone().bool() {
                count.min(6)
            } else {
                count
            },
        );
        let pages = page..count.min(page + random.u64(..40));
        let offset = random.usize(..self.bytes.len());
        match random.u32(..100) {
            0..30 => self.read(random, page),
            30..62 => self.write(random, page),
            62..70 => {
                let mut bytes = vec![0; random.usize(1..3 * self.page_size)];
                random.fill(&mut bytes);
                self.file.write_at(offset as u64, &bytes).unwrap();
                self.store(offset, &bytes);
            }
            70..78 => {
                let mut bytes = vec![
                    1;
                    random
                        .usize(..9 * self.page_size)
                        .min(self.bytes.len() - offset)
                ];
                self.file.read_at(offset as u64, &mut bytes).unwrap();
                assert!(
                    bytes == self.bytes[offset..][..bytes.len()],
                    "offset {offset}"
                );
            }
            78..84 => {
                let stream = self.file.stream(pages.clone()).depth(random.usize(1..20));
                for (guard, page) in stream.zip(pages).take(random.usize(..40)) {
                    assert!(*guard.unwrap() == self.expected(page), "page {page}");
                }
            }
            84..88 => self.file.prefetch(pages).unwrap(),
            88..90 => {
                self.file.discard(pages.clone()).unwrap();
                let end = self.bytes.len().min(pages.end as usize * self.page_size);
                self.bytes[pages.start as usize * self.page_size..end].fill(0);
            }
            90..92 => {
                let pages = random.u64(..MOST_PAGES);
                self.file.set_page_count(pages).unwrap();
                self.bytes.resize(pages as usize * self.page_size, 0);
            }
            92..95 => self.set_len(random.usize(..MOST_PAGES as usize * self.page_size)),
            95..97 => {
                self.file.flush().unwrap();
                assert!(std::fs::read(&self.path).unwrap() == self.bytes);
            }
            _ => assert_eq!(
                self.file.read(count).unwrap_err().kind(),
                ErrorKind::OutOfRange
            ),
        }
        assert_eq!(self.file.len(), self.bytes.len() as u64);
    }

    fn set_len(&mut self, len: usize) {
        self.file.set_len(len as u64).unwrap();
        self.bytes.resize(len, 0);
    }

    fn reopen(&mut self, pool: &Pool) {
        self.file.close().unwrap();
        assert!(std::fs::read(&self.path).unwrap() == self.bytes);
        self.file = pool.open(&self.path, self.options.clone()).unwrap();
    }
}

fn run(engine: EngineKind, seed: u64) {
    println!("engine {engine}, seed {seed}");
    let mut random = Rng::with_seed(seed);
    let folder = tempfile::tempdir().unwrap();
    let page_size = [4096, 16_384, 512][seed as usize % 3];
    let builder = Pool::builder()
        .frames(random.usize(1..=MOST_FRAMES))
        .max_frames(MOST_FRAMES);
    let pool = builder
        .page_size(page_size)
        .engine(engine)
        .background_writer(seed.is_multiple_of(2))
        .build()
        .unwrap();
    // Small pages fit direct I/O only on a disk with small sectors.
    let probe = pool.open(folder.path().join("probe"), FileOptions::new().create(true));
    let preferred = if probe.is_ok() {
        DirectIo::Prefer
    } else {
        DirectIo::Off
    };
    let mut files = [("direct", preferred), ("buffered", DirectIo::Off)].map(|(name, direct)| {
        let (path, options) = (
            folder.path().join(name),
            FileOptions::new().create(true).direct(direct),
        );
        Modelled {
            file: pool.open(&path, options.clone()).unwrap(),
            path,
            options,
            bytes: Vec::new(),
            page_size,
        }
    });
    for _ in 0..1500 {
        let file = &mut files[random.usize(..2)];
        match random.u32(..200) {
            0 => file.reopen(&pool),
            1 | 2 => pool.resize(random.usize(1..=MOST_FRAMES)).unwrap(),
            _ => file.step(&mut random),
        }
    }
    files.iter_mut().for_each(|file| file.reopen(&pool));
    let stats = pool.stats();
    assert!(stats.hits > 0 && stats.evictions > 100, "{stats:?}");
}

#[test]
fn random_operations_match_plain_bytes() {
    for engine in engines() {
        (0..6).for_each(|seed| run(engine, seed));
    }
}
