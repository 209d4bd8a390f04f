//! libCacheSim's S3-FIFO, through its Python package. The loop over the trace runs in its C code.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};
use replay::trace::Request;

use super::block_cache::Outcome;
use crate::context::{Skip, json_of, number, output_of};

/// The default hash table has 2^24 buckets, and one sized to the cache is twice as fast.
const SCRIPT: &str = "
import json, sys, time
import libcachesim as lcs
frames = int(sys.argv[2])
reader = lcs.TraceReader(sys.argv[1], lcs.TraceType.ORACLE_GENERAL_TRACE)
cache = lcs.S3FIFO(frames, hashpower=frames.bit_length() + 3)
start = time.perf_counter()
miss_ratio, _ = cache.process_trace(reader)
print(json.dumps({'seconds': time.perf_counter() - start, 'miss_ratio': miss_ratio}))
";

pub struct Simulation {
    trace: PathBuf,
    pub accesses: u64,
}

impl Simulation {
    /// Writes one access for each page as oracleGeneral, the format that it reads fastest.
    pub fn new(folder: &Path, requests: &[Request]) -> Result<Simulation> {
        if output_of(python().args(["-c", "import libcachesim"])).is_err() {
            bail!(Skip(
                "libcachesim is missing: pip install it, and set BUFPOOL_PYTHON".into()
            ));
        }
        let trace = folder.join("trace.oracleGeneral.bin");
        let mut file = BufWriter::new(File::create(&trace)?);
        let mut accesses = 0;
        for page in (requests.iter()).flat_map(|r| (r.first_page..).take(r.pages as usize)) {
            let (time, size, next_access) = (0_u32, 1_u32, -1_i64);
            file.write_all(&time.to_le_bytes())?;
            file.write_all(&page.to_le_bytes())?;
            file.write_all(&size.to_le_bytes())?;
            file.write_all(&next_access.to_le_bytes())?;
            accesses += 1;
        }
        file.into_inner()?.sync_all()?;
        Ok(Simulation { trace, accesses })
    }

    pub fn run(&self, frames: usize) -> Result<Outcome> {
        let mut python = python();
        python.args(["-c", SCRIPT]).arg(&self.trace);
        let json = json_of(python.arg(frames.to_string()))?;
        Ok(Outcome {
            seconds: number(&json, "/seconds")?,
            hit_ratio: 1.0 - number(&json, "/miss_ratio")?,
        })
    }
}

fn python() -> Command {
    Command::new(std::env::var_os("BUFPOOL_PYTHON").unwrap_or("python3".into()))
}
