//! Each `synchronous` level keeps its promise, through a kill and through a power cut.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use bufpool_tests::machine::{FileSystem, Machine, Weather};
use bufpool_tests::seeds::for_each_seed;
use bufpool_tests::victim::Victim;
use fastrand::Rng;

use crate::ledger::Ledger;
use crate::{Vfs, one, run, scratch, stat};

/// All of these promise to keep every commit through a kill.
pub const KILL_MODES: [(&str, &str); 12] = [
    ("delete", "off"),
    ("wal", "off"),
    ("truncate", "off"),
    ("persist", "off"),
    ("delete", "normal"),
    ("wal", "normal"),
    ("truncate", "normal"),
    ("persist", "normal"),
    ("delete", "full"),
    ("wal", "full"),
    ("truncate", "full"),
    ("persist", "full"),
];

/// Those that promise not to be corrupted by a power cut.
const CUT_MODES: [(&str, &str); 6] = [
    ("delete", "extra"),
    ("delete", "full"),
    ("truncate", "full"),
    ("persist", "full"),
    ("wal", "full"),
    ("wal", "normal"),
];

fn either_vfs(random: &mut Rng) -> Vfs {
    random.choice([Vfs::Stock, Vfs::Pool]).unwrap()
}

/// The child's part. Its first report comes before it opens, so some kills land in a recovery.
fn commit_until_killed(path: &Path, orders: u64) -> ! {
    let ledger = Ledger::new(orders / 2, path, &KILL_MODES);
    Victim::report(0);
    let db = ledger.open([Vfs::Stock, Vfs::Pool][orders as usize % 2]);
    loop {
        let version = ledger.version(&db) + 1;
        ledger.commit(&db, version);
        Victim::report(version.into());
    }
}

#[test]
fn kills_lose_no_commit() {
    if let Some((path, orders)) = Victim::orders() {
        commit_until_killed(&path, orders);
    }
    for_each_seed(KILL_MODES.len() as u64, |seed| {
        let (_folder, path) = scratch();
        let ledger = Ledger::new(seed, &path, &KILL_MODES);
        ledger.create();
        let mut random = Rng::with_seed(!seed);
        let mut kill = |vfs, most_commits| {
            let mut victim = Victim::spawn(&path, seed * 2 + u64::from(vfs == Vfs::Pool));
            victim.await_reports(random.usize(..=most_commits));
            victim.kill_at_random(&mut random) as u32
        };
        let mut random = Rng::with_seed(seed);
        let first = kill(either_vfs(&mut random), 10);
        // The second victim recovers from the first one's crash, and may die at it.
        let second = kill(Vfs::Pool, random.choice([0, 20]).unwrap());
        assert!(
            second == 0 || second > first,
            "{second} follows {first}: {ledger:?}"
        );
        let (acknowledged, found) = (first.max(second), ledger.check(either_vfs(&mut random)));
        assert!(
            found >= acknowledged,
            "{found} < {acknowledged}: {ledger:?}"
        );
        assert_eq!(ledger.check(Vfs::Stock), found, "{ledger:?}");
    });
}

/// With no journal on disk, only a kill in the middle of a transaction may do harm.
#[test]
fn a_kill_between_transactions_needs_no_journal() {
    const MODES: [(&str, &str); 2] = [("memory", "off"), ("off", "off")];
    const COMMITS: u32 = 10;
    if let Some((path, seed)) = Victim::orders() {
        let ledger = Ledger::new(seed, &path, &MODES);
        let db = ledger.open(Vfs::Pool);
        (1..=COMMITS).for_each(|version| ledger.commit(&db, version));
        Victim::report_and_await_kill();
    }
    for_each_seed(6, |seed| {
        let (_folder, path) = scratch();
        let ledger = Ledger::new(seed, &path, &MODES);
        ledger.create();
        let mut victim = Victim::spawn(&path, seed);
        victim.await_reports(1);
        victim.kill();
        assert_eq!(ledger.check(Vfs::Stock), COMMITS, "{ledger:?}");
    });
}

/// Returns the last commit that the level promises to have kept.
fn commit_until_cut(ledger: &Ledger, machine: &Machine, random: &mut Rng) -> u32 {
    let db = ledger.open(Vfs::Pool);
    let mut promised = 0;
    let most_events = 1 << random.u32(7..12);
    machine.cut_power_after(random.u64(..most_events));
    for version in 1.. {
        ledger.commit(&db, version);
        let durable = match (ledger.journal_mode, ledger.synchronous) {
            // Nothing syncs the journal's deletion, until the next commit.
            ("delete", "full") => version - 1,
            ("wal", "normal") if random.u8(..4) > 0 => promised,
            ("wal", "normal") => {
                let kind = random.choice(["passive", "restart", "truncate"]).unwrap();
                assert!(!one::<bool>(&db, &format!("pragma wal_checkpoint({kind})")));
                version
            }
            _ => version,
        };
        if !machine.has_power() {
            break;
        }
        promised = durable;
    }
    promised
}

#[test]
fn power_cuts_lose_no_commit_that_was_promised() {
    let modes = CUT_MODES.len() as u64;
    let (mut cuts, mut damaged_writes) = (0, 0);
    for_each_seed(modes, |seed| {
        let file_system = FileSystem::ALL[(seed + seed / modes) as usize % FileSystem::ALL.len()];
        let Some(machine) = Machine::new(seed, file_system) else {
            return;
        };
        let ledger = Ledger::new(seed, &machine.path().join("app.db"), &CUT_MODES);
        ledger.create();
        rustix::fs::syncfs(File::open(machine.path()).unwrap()).unwrap();
        machine.set_weather(Weather {
            longest_delay: Duration::from_millis(1),
            ..Weather::default()
        });
        let mut random = Rng::with_seed(!seed);
        let promised = commit_until_cut(&ledger, &machine, &mut random);
        machine.restart();
        let found = ledger.check(either_vfs(&mut random));
        assert!(found >= promised, "{found} < {promised}: {ledger:?}");
        assert_eq!(ledger.check(Vfs::Stock), found, "{ledger:?}");
        cuts += 1;
        damaged_writes += machine.status().dropped_writes + machine.status().torn_writes;
    });
    println!("{cuts} cuts dropped or tore {damaged_writes} writes");
    assert!(cuts < modes || damaged_writes > 0);
}

/// A cut seldom shows a missing sync of the database, since the journal's next one covers the disk.
#[test]
fn the_database_is_synced_just_when_the_level_asks() {
    for (journal_mode, synchronous) in KILL_MODES {
        let (_folder, path) = scratch();
        let db = Vfs::Pool.open(&path);
        let pragmas =
            format!("pragma synchronous = {synchronous}; pragma journal_mode = {journal_mode}");
        run(&db, &pragmas);
        let before = stat(&db, "device_syncs");
        run(&db, "create table t(x); pragma wal_checkpoint");
        let has_synced = stat(&db, "device_syncs") > before;
        assert_eq!(has_synced, synchronous != "off", "{pragmas}");
    }
}
