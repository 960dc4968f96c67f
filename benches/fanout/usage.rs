//! What a process and its children use, from Linux's `/proc`.

use std::{fs, time::Duration};

pub fn cores() -> usize {
    std::thread::available_parallelism().unwrap().get()
}

fn threads(process: u32) -> impl Iterator<Item = std::path::PathBuf> {
    fs::read_dir(format!("/proc/{process}/task")).unwrap().map(|thread| thread.unwrap().path())
}

fn family(process: u32) -> Vec<u32> {
    let parent_of = |id: &u32| {
        let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
    };
    let all = fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.filter(|id| *id == process || parent_of(id) == Some(process)).collect()
}

/// Resident memory that no file backs, with shared pages counted once. It leaves out the kernel's
/// own memory for sockets, which is the same for every server.
pub fn memory_kib(processes: &[u32]) -> f64 {
    let pages = processes.iter().flat_map(|process| family(*process));
    let pages: String =
        pages.map(|id| fs::read_to_string(format!("/proc/{id}/smaps_rollup")).unwrap()).collect();
    let sizes = pages
        .lines()
        .filter(|line| line.starts_with("Pss_Anon:") || line.starts_with("Pss_Shmem:"));
    sizes.map(|line| line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap()).sum()
}

/// The most that was ever resident, with the program's own pages.
pub fn peak_kib(process: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// User and system time together.
pub fn cpu(processes: &[u32]) -> Duration {
    let threads = processes.iter().flat_map(|process| family(*process)).flat_map(threads);
    let stats = threads.filter_map(|thread| fs::read_to_string(thread.join("schedstat")).ok());
    stats.map(|stat| Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap())).sum()
}
