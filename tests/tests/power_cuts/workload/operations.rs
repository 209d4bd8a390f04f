//! The steps of a session. To cover another call, write a function and add it to a table.
//!
//! A change is told to the model before the pool can store it, and finished after it returns. A
//! call that makes something durable tells the model so only if the power is still on afterwards.

use std::thread;
use std::time::Duration;

use bufpool::{FileOptions, Pace, Result};
use fastrand::Rng;
use futures::executor::block_on;

use super::Session;
use super::subject::{OpenSubject, contents};

type Call = fn(&Session<'_>, &OpenSubject<'_>, &mut Rng) -> Result<()>;

/// A call, and its weight among the others.
pub type Operation = (Call, usize);

/// For the one thread that changes a file.
pub const CHANGES: &[Operation] = &[
    (write_page, 12),
    (write_bytes, 4),
    (append_bytes, 6),
    (append_pages, 4),
    (grow, 3),
    (truncate, 1),
    (discard, 1),
    (read_page, 3),
    (flush, 2),
    (checkpoint, 1),
    (checkpoint_incrementally, 1),
    (trim_log, 1),
];

/// For the threads beside it.
pub const FLUSHES: &[Operation] = &[
    (flush, 4),
    (flush_pool, 1),
    (checkpoint, 1),
    (checkpoint_incrementally, 2),
    (write_back, 2),
    (spill, 1),
    (trim_log, 1),
    (pause, 4),
];

/// Files stay small, so that steps often meet on one page or block.
const MOST_PAGES: u64 = 96;

/// The calls, each as often as its weight. A seeded few are left out, since one call can hide the
/// faults of another: a frequent sync covers for a missing one.
pub fn mix(operations: &[Operation], random: &mut Rng) -> Vec<Call> {
    let kept = random.usize(..operations.len());
    let chosen = operations.iter().enumerate();
    let chosen = chosen.filter(|&(number, _)| number == kept || random.u8(..4) > 0);
    let calls = chosen.flat_map(|(_, &(call, weight))| vec![call; weight]);
    calls.collect()
}

/// Half of the time one of the last few, where the length changes too.
fn some_page(file: &OpenSubject<'_>, random: &mut Rng) -> Option<u64> {
    let count = file.model().page_count();
    let first = if random.bool() {
        0
    } else {
        count.saturating_sub(3)
    };
    random
        .choice(first as usize..count as usize)
        .map(|page| page as u64)
}

/// A length near `len` that the file can have, and half of the time a whole number of pages.
fn some_len_near(len: u64, file: &OpenSubject<'_>, random: &mut Rng) -> u64 {
    let page_len = file.page_len as u64;
    let is_ragged = !file.setup.checksums && random.bool();
    let len = if is_ragged {
        len
    } else {
        len.next_multiple_of(page_len)
    };
    len.min(MOST_PAGES * page_len)
}

fn write_page(session: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    match some_page(file, random) {
        Some(page) => file.put(page, random.bool(), None),
        None => grow(session, file, random),
    }
}

fn write_bytes(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let offset = random.u64(..=file.model().len() + file.page_len as u64);
    write_at(file, offset, random.usize(1..4 * file.page_len))
}

fn append_bytes(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let len = file.model().len();
    let end = some_len_near(len + random.u64(1..=file.page_len as u64), file, random);
    write_at(file, len, (end - len) as usize)
}

fn append_pages(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let (first, page_len) = (file.model().page_count(), file.page_len as u64);
    for page in first..MOST_PAGES.min(first + random.u64(1..=16)) {
        file.begin(format_args!("append page {page}"));
        // A partial last page is completed first.
        (page..=page + 1).for_each(|pages| file.model().set_len(pages * page_len));
        let guard = file.file.append()?;
        assert_eq!(guard.page(), page);
        file.model().check_current(page, &guard);
        file.fill(guard, None);
    }
    Ok(())
}

fn write_at(file: &OpenSubject<'_>, offset: u64, len: usize) -> Result<()> {
    let (end, page_len) = (offset + len as u64, file.page_len as u64);
    if end > MOST_PAGES * page_len {
        return Ok(());
    }
    let step = file.begin(format_args!("write bytes {offset}..{end}"));
    let bytes = contents(step, offset, len, file.page_len);
    {
        let mut model = file.model();
        if end > model.len() {
            model.set_len(end.next_multiple_of(if file.setup.checksums { page_len } else { 1 }));
        }
        model.write_at(offset, &bytes);
    }
    file.file.write_at(offset, &bytes)?;
    file.model().finish();
    Ok(())
}

fn grow(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let most_bytes = random.choice([1, 1, 16]).unwrap() * file.page_len as u64;
    let len = file.model().len() + random.u64(1..=most_bytes);
    set_len(file, some_len_near(len, file, random))
}

fn truncate(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let most_bytes = random.choice([2, 8, MOST_PAGES]).unwrap() * file.page_len as u64;
    let len = file.model().len().saturating_sub(random.u64(..most_bytes));
    set_len(file, some_len_near(len, file, random))
}

fn set_len(file: &OpenSubject<'_>, len: u64) -> Result<()> {
    file.begin(format_args!("set the length to {len}"));
    file.model().set_len(len);
    file.file.set_len(len)?;
    file.model().finish();
    Ok(())
}

fn discard(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let Some(last) = some_page(file, random) else {
        return Ok(());
    };
    let most_pages = random.choice([2, 20]).unwrap();
    let pages = last.saturating_sub(random.u64(..most_pages))..last + 1;
    file.begin(format_args!("discard pages {pages:?}"));
    let page_len = file.page_len as u64;
    file.model()
        .zero(pages.start * page_len..pages.end * page_len);
    file.file.discard(pages)?;
    file.model().finish();
    Ok(())
}

fn read_page(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    if let Some(page) = some_page(file, random) {
        let guard = match random.bool() {
            true => file.file.read(page)?,
            false => block_on(file.file.read_async(page))?,
        };
        file.model().check_current(page, &guard);
    }
    Ok(())
}

fn flush(_: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    file.promising(|| match random.u8(..4) {
        0 => block_on(file.file.flush_async()),
        _ => file.file.flush(),
    })
}

/// Makes a call whose success promises that every change before it, to any file, is durable.
fn promising_all<T>(session: &Session<'_>, call: impl FnOnce() -> Result<T>) -> Result<T> {
    let files = session.files.iter();
    let finished: Vec<_> = files.map(|file| file.model().finished()).collect();
    let value = call()?;
    for (file, step) in session.files.iter().zip(finished) {
        file.promise(step);
    }
    Ok(value)
}

fn flush_pool(session: &Session<'_>, _: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    promising_all(session, || match random.bool() {
        true => block_on(session.pool.flush_async()),
        false => session.pool.flush(),
    })
}

fn checkpoint(session: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let log_end = file.model().finished() + 1;
    let first_needed = promising_all(session, || match random.bool() {
        true => block_on(session.pool.checkpoint_async(log_end)),
        false => session.pool.checkpoint(log_end),
    })?;
    file.trim_log(first_needed);
    Ok(())
}

fn checkpoint_incrementally(
    session: &Session<'_>,
    file: &OpenSubject<'_>,
    random: &mut Rng,
) -> Result<()> {
    let lsn = (file.model().finished() + 1).saturating_sub(random.u64(..8));
    let pace = Pace::new().depth(random.usize(1..8));
    file.trim_log(session.pool.checkpoint_before(lsn, pace)?);
    Ok(())
}

/// Shares the frames and the disk with a temporary file.
fn spill(session: &Session<'_>, file: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    let spill = session
        .pool
        .open(file.file.path(), FileOptions::new().temporary(true))?;
    let mut bytes = vec![0; random.usize(1..20 * spill.page_len())];
    random.fill(&mut bytes);
    spill.write_at(0, &bytes)?;
    let mut found = vec![0; bytes.len()];
    spill.read_at(0, &mut found)?;
    assert!(found == bytes, "a temporary file changed");
    Ok(())
}

/// Trims the log with no flush, as far as the pool says that it is not needed.
fn trim_log(_: &Session<'_>, file: &OpenSubject<'_>, _: &mut Rng) -> Result<()> {
    let log_end = file.model().finished() + 1;
    let oldest = file.file.oldest_unflushed_lsn();
    file.trim_log(oldest.unwrap_or(log_end).min(log_end));
    Ok(())
}

/// Promises nothing, and leaves the disk with writes to lose.
fn write_back(_: &Session<'_>, file: &OpenSubject<'_>, _: &mut Rng) -> Result<()> {
    file.file.write_back()
}

fn pause(_: &Session<'_>, _: &OpenSubject<'_>, random: &mut Rng) -> Result<()> {
    thread::sleep(Duration::from_micros(random.u64(..3000)));
    Ok(())
}
