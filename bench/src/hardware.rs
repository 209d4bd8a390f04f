//! The machine and the settings, without which the figures mean little.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use bufpool::Pool;
use rustix::fs::{major, minor};

use crate::context::{Context, count_field, field, output_of};

/// Names and values, in the order in which they are shown.
pub type Facts = Vec<(&'static str, String)>;

pub fn describe(context: &Context) -> Result<Facts> {
    let cpus = read("/proc/cpuinfo");
    let is_virtual = field(&cpus, "flags").is_some_and(|flags| flags.contains("hypervisor"));
    let memory_kib = count_field(&read("/proc/meminfo"), "MemTotal")?;
    let pool = Pool::builder().build()?;
    let registered_mib = pool.registered_bytes() >> 20;
    let pool_mib = (pool.frames() * pool.page_size()) >> 20;
    let engine = format!(
        "{}, {registered_mib} of {pool_mib} MiB registered",
        pool.engine()
    );
    let fio = output_of(Command::new("fio").arg("--version"));
    let huge_pages = read("/sys/kernel/mm/transparent_hugepage/enabled");
    let huge_pages = huge_pages.split(['[', ']']).nth(1).unwrap_or("none");
    let load = read("/proc/loadavg");
    Ok(vec![
        ("cpu", field(&cpus, "model name").unwrap_or("?").into()),
        ("cores", std::thread::available_parallelism()?.to_string()),
        ("hypervisor", if is_virtual { "yes" } else { "no" }.into()),
        ("memory", format!("{} GiB", (memory_kib + (1 << 19)) >> 20)),
        ("kernel", read("/proc/sys/kernel/osrelease")),
        ("huge_pages", huge_pages.into()),
        ("storage", storage(context)?),
        ("engine", engine),
        ("fio", fio.map_or("missing".into(), |v| v.trim().into())),
        ("load_at_start", load.split(' ').take(1).collect()),
        ("seconds_a_run", context.args.seconds.to_string()),
        ("file_mib", context.args.file_mib.to_string()),
    ])
}

fn storage(context: &Context) -> Result<String> {
    let device = match &context.args.dev {
        Some(path) => fs::metadata(path)?.rdev(),
        None => fs::metadata(context.scratch())?.dev(),
    };
    let id = format!("{}:{}", major(device), minor(device));
    let mounts = read("/proc/self/mountinfo");
    let mount = mounts.lines().find(|m| m.split(' ').nth(2) == Some(&id));
    let file_system = mount.and_then(|m| m.split_once(" - ")?.1.split(' ').next());
    let file_system = file_system.filter(|_| context.args.dev.is_none());

    let folder = fs::canonicalize(format!("/sys/dev/block/{id}")).unwrap_or_default();
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    // A partition has its model one folder up.
    let model = read(folder.join("device/model")) + &read(folder.join("../device/model"));
    let mut parts = vec![&*name, &model];
    parts.extend(file_system);
    parts.retain(|part| !part.is_empty());
    Ok(parts.join(", "))
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}
