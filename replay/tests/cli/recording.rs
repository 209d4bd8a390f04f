//! A real pool is recorded, and replayed with no flags.

use std::fs;

use bufpool::{FileOptions, Pool};

use crate::sandbox::{Sandbox, number};

#[test]
fn a_recording_replays_to_the_hit_ratio_that_the_pool_had() {
    const FRAMES: usize = 400;
    let sandbox = Sandbox::new();
    let pool = Pool::builder().frames(FRAMES).page_size(8192);
    let pool = pool.build().unwrap();
    let output = fs::File::create(sandbox.path("t")).unwrap();
    let recording = pool.record(output).unwrap();
    let files = ["index", "heap"].map(|name| {
        let file = pool.open(sandbox.path(name), FileOptions::new().create(true));
        file.inspect(|file| file.set_page_count(2000).unwrap())
            .unwrap()
    });
    let mut random = 1u64;
    for round in 0..10_000 {
        random = random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        let key = ((random >> 40) as f64 / f64::from(1 << 24)).powi(6);
        let page = (key * 2000.0) as u64 * 7 % 2000;
        files[0].read_optimistic(page / 20, |_| ()).unwrap();
        match round % 50 {
            0 => files[1].write(page).unwrap()[0] = 1,
            _ => drop(files[1].read(page).unwrap()),
        }
    }
    assert_eq!(recording.finish().unwrap().recorded, 20_000);

    let outcome = sandbox.run(&format!("--trace t --simulate --cache {FRAMES} --json"));
    assert_eq!(outcome.stderr, "");
    let report = outcome.json();
    let counts = ["accesses", "writes", "volumes"].map(|key| number(&report["trace"][key]));
    assert_eq!(counts, [20_000, 200, 2]);
    assert_eq!(report["page_size"], 8192);
    let replayed = report["runs"][0]["hit_ratio"].as_f64().unwrap();
    let had = pool.stats().hit_ratio();
    assert!((0.5..0.95).contains(&had), "{had}");
    assert!((replayed - had).abs() < 0.005, "{replayed} against {had}");
}
