//! How much memory a process may use when nobody has said.

use std::{fs, path::Path};

use cellgate_proto::{GIB, MIB};

/// The smallest budget in which a router or a cell works.
pub const MIN_BUDGET: u64 = 128 * MIB;
/// For a system that does not tell its size.
const FALLBACK: u64 = GIB;

/// From the limit of this process's cgroup, or else from the size of the machine.
pub fn default_budget() -> u64 {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let machine = fs::read_to_string("/proc/meminfo").ok().and_then(|text| total_in(&text));
    budget_of(cgroup_limit("/sys/fs/cgroup".as_ref(), &membership), machine)
}

/// A cgroup's limit also counts sockets and the page cache. A machine is shared with other processes.
fn budget_of(cgroup_limit: Option<u64>, machine: Option<u64>) -> u64 {
    // Version 1 of cgroups writes "no limit" as a huge number.
    let budget = match cgroup_limit.filter(|limit| machine.is_none_or(|machine| *limit < machine)) {
        Some(limit) => limit / 4 * 3,
        None => machine.map_or(FALLBACK, |machine| machine / 4),
    };
    budget.max(MIN_BUDGET)
}

fn total_in(meminfo: &str) -> Option<u64> {
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    line.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

/// The lowest limit of the process's own cgroup and those above it. `membership` is the text of /proc/self/cgroup.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let of_hierarchy = |line: &str| {
        let (_, rest) = line.split_once(':')?;
        let (controllers, path) = rest.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        // In a container the path may not exist, and the mount itself is then the container's cgroup.
        let read = |group: &Path| fs::read_to_string(mount.join(group).join(file)).ok()?.trim().parse::<u64>().ok();
        Path::new(path.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    membership.lines().filter_map(of_hierarchy).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_is_most_of_a_cgroup_or_a_quarter_of_a_machine() {
        let machine = total_in("MemTotal:       16777216 kB\nMemFree: 1 kB\n");
        for (cgroup, machine, expected) in [
            (Some(2 * GIB), machine, 1536 * MIB),
            (None, machine, 4 * GIB),
            (Some(i64::MAX as u64), machine, 4 * GIB),
            (Some(64 * MIB), machine, MIN_BUDGET),
            (None, None, FALLBACK),
        ] {
            assert_eq!(budget_of(cgroup, machine), expected, "{cgroup:?} on {machine:?}");
        }
    }

    #[test]
    fn the_lowest_limit_on_the_way_up_counts_in_both_versions_of_cgroups() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("slice/unit/memory.max", "max\n"),
            ("slice/memory.max", "5000\n"),
            ("other/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "7000\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        assert_eq!(cgroup_limit(root.path(), "0::/slice/unit\n"), Some(5000));
        assert_eq!(cgroup_limit(root.path(), "5:cpu:/other\n4:memory:/docker/abc\n"), Some(7000));
        assert_eq!(cgroup_limit(root.path(), "0::/\n"), None);
    }
}
