//! The journal fails during one file's sync, and takes another file's length with it.

use bufpool::{FileOptions, Pool};
use bufpool_tests::machine::Weather;

use crate::on_each_file_system;

#[test]
fn no_flush_vouches_for_a_length_that_an_aborted_journal_held() {
    // With its folder moved, the file itself has to be asked.
    for folder in ["before", "after"] {
        on_each_file_system(|machine| {
            let pool = Pool::builder().frames(4).build().unwrap();
            std::fs::create_dir(machine.path().join("before")).unwrap();
            let [first, second] = ["before/first", "before/second"].map(|name| {
                let options = FileOptions::new().create(true);
                let file = pool.open(machine.path().join(name), options).unwrap();
                file.flush().unwrap();
                file
            });
            let folder = machine.path().join(folder);
            std::fs::rename(machine.path().join("before"), &folder).unwrap();
            std::fs::File::open(&folder).unwrap().sync_all().unwrap();

            first.set_page_count(2).unwrap();
            second.set_page_count(2).unwrap();
            machine.set_weather(Weather {
                failures: 1.0,
                ..Weather::default()
            });
            first.flush().unwrap_err();
            machine.set_weather(Weather::default());
            let is_acknowledged = second.flush().is_ok();
            drop((first, second, pool));
            machine.restart();

            let stored = folder.join("second").metadata().unwrap().len();
            assert!(!is_acknowledged || stored > 0);
        });
    }
}
