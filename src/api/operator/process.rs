//! This process's own figures. A figure is `None` on a system with no `/proc`.

use rustix::process::{Resource, getrlimit};

/// The processor time used, in user mode and in the kernel.
pub fn cpu_seconds() -> Option<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;

    // The command's name may have spaces, so the fields are counted from its closing bracket.
    let (_, fields) = stat.rsplit_once(") ")?;
    let user_and_kernel = fields.split(' ').skip(11).take(2);

    // Linux reports times in hundredths of a second, whatever its own tick.
    user_and_kernel.map(|ticks| Some(ticks.parse::<f64>().ok()? / 100.0)).sum()
}

/// The size on the line of the process's status that starts with `label`.
pub fn status_bytes(label: &str) -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(label))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
}

pub fn open_files() -> Option<f64> {
    Some(std::fs::read_dir("/proc/self/fd").ok()?.count() as f64)
}

pub fn max_files() -> Option<f64> {
    getrlimit(Resource::Nofile).current.map(|limit| limit as f64)
}
