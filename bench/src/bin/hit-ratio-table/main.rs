//! Rewrites the tables of `docs/hit-ratio.md` from the public traces.
//!
//! ```text
//! BUFPOOL_TRACES=path/to/traces cargo run --release -p bufpool-bench --bin hit-ratio-table
//! ```

mod runs;
mod tables;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use runs::simulate;
use tables::{comparison, contributions, databases};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Puts `table` between the two comments in `page` that carry `name`.
fn splice(page: &str, name: &str, table: &str) -> Result<String> {
    let (start, end) = (
        format!("<!-- {name} -->\n"),
        format!("<!-- end of {name} -->"),
    );
    let missing = || format!("the page has no place marked for `{name}`");
    let (before, rest) = page.split_once(&start).ok_or_else(missing)?;
    let (_, after) = rest.split_once(&end).ok_or_else(missing)?;
    Ok(format!("{before}{start}\n{table}\n{end}{after}"))
}

fn run() -> Result<()> {
    let folder = std::env::var_os("BUFPOOL_TRACES").ok_or(
        "set BUFPOOL_TRACES to the folder of public traces that docs/hit-ratio.md describes",
    )?;
    let rows = simulate(&std::path::absolute(folder)?)?;
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../docs/hit-ratio.md");
    let page =
        std::fs::read_to_string(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    let page = splice(&page, "databases", &databases(&rows)?)?;
    let page = splice(&page, "comparison", &comparison(&rows)?)?;
    std::fs::write(
        &path,
        splice(&page, "contributions", &contributions(&rows)?)?,
    )?;
    eprintln!("rewrote {}", path.display());
    Ok(())
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
