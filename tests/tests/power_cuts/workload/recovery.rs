//! Opens a file as an engine would after a crash or `Poisoned`, and checks what it shows.

use bufpool::{ErrorKind, Pool};

use super::Tally;
use super::subject::{OpenSubject, Subject};

/// What the file shows becomes the model's current state. So the next promise covers it, though it
/// is not written again, just as redo skips a page that looks up to date.
pub fn recover<'a>(subject: &'a Subject, pool: &Pool, tally: &mut Tally) -> OpenSubject<'a> {
    subject.lose_log_tail();
    let open = subject.open(pool);
    let (file, setup) = (&open.file, subject.setup);
    let fail = |complaint: String| panic!("{} with {setup:?}: {complaint}", subject.name());
    let len = file.len();
    subject.begin(format_args!("recover {len} bytes"));

    let mut model = subject.model();
    model.check_stored_len(len).unwrap_or_else(fail);
    let mut repairs = Vec::new();
    let pages = 0..file.page_count();
    file.prefetch(pages.clone()).unwrap();
    for page in pages {
        let redo = model.redo(page);
        match file.read(page) {
            Ok(found) => {
                let stored_len = found.len().min(len as usize - page as usize * found.len());
                let (stored, past_end) = found.split_at(stored_len);
                let checked = model.check_stored(page, stored, setup.checksums);
                checked.unwrap_or_else(fail);
                assert!(past_end.iter().all(|&byte| byte == 0));
                if redo.as_ref().is_some_and(|redo| **redo != *found) {
                    repairs.push((page, redo));
                }
                model.add_version(page, found.to_vec(), false);
            }
            Err(error) => {
                let is_excused = !setup.double_write && model.may_be_torn(page);
                if error.kind() != ErrorKind::Corrupt || !is_excused {
                    fail(error.to_string());
                }
                tally.torn_pages += 1;
                repairs.push((page, redo));
            }
        }
    }
    model.adopt_len(len);
    model.finish();
    drop(model);

    for (page, bytes) in repairs {
        open.put(page, false, bytes).unwrap();
    }
    open
}
