//! Finds what the programs in tool folders need of the machine's /etc. Debian's `java` links its settings there.
//!
//! Only what any user of the machine may read is shown, and nothing that makes an action differ between machines.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::PermissionsExt,
    path::{Component, Path, PathBuf},
};

/// The sandbox has its own, or they describe the machine and not a tool.
const NEVER_SHOWN: [&str; 10] = [
    "alternatives",
    "environment",
    "group",
    "hostname",
    "hosts",
    "ld.so.cache",
    "localtime",
    "machine-id",
    "passwd",
    "resolv.conf",
];
/// Large folders from which no program starts.
const NOT_SEARCHED: [&str; 7] = ["__pycache__", "doc", "icons", "include", "locale", "man", "node_modules"];
const MAX_DEPTH: usize = 10;
const MAX_FOLDERS: usize = 200_000;
/// Each takes three of bubblewrap's words, and a mount for every action.
const MAX_SHOWN: usize = 100;

/// The paths under `etc` to show. None holds, or lies in, any of `private`. Blocks.
pub fn find(tool_dirs: &[String], etc: &Path, private: &[PathBuf]) -> Vec<String> {
    let may_show = |path: &Path| {
        let Ok(real) = path.canonicalize() else { return false };
        let is_private = private.iter().any(|own| own.starts_with(&real) || real.starts_with(own));
        let is_reachable = real.ancestors().skip(1).all(|folder| is_open(folder, 0o001));
        real.starts_with(etc) && real != etc && !is_private && is_reachable && is_public(&real, MAX_DEPTH)
    };
    let mut shown = Vec::new();
    for targets in by_package(link_targets(tool_dirs), etc).into_values() {
        // One mount for a package's settings costs an action less than one for each file.
        let mut folders = targets[0].ancestors();
        match folders.find(|folder| targets.iter().all(|target| target.starts_with(folder))) {
            Some(folder) if may_show(folder) => shown.push(folder.to_owned()),
            _ => shown.extend(targets.iter().filter(|target| may_show(target)).cloned()),
        }
    }
    // They are sorted, so a folder comes just before what it holds.
    shown.dedup_by(|later, earlier| later.starts_with(earlier));
    shown.into_iter().filter_map(|path| path.into_os_string().into_string().ok()).take(MAX_SHOWN).collect()
}

/// Groups the targets under `etc` by the entry of it that they lie in.
fn by_package(targets: BTreeSet<PathBuf>, etc: &Path) -> BTreeMap<String, Vec<PathBuf>> {
    let mut packages = BTreeMap::<_, Vec<_>>::new();
    for target in targets {
        let name = target.strip_prefix(etc).ok().and_then(|within| within.iter().next()?.to_str());
        if let Some(name) = name.filter(|name| !NEVER_SHOWN.contains(name)) {
            packages.entry(name.to_owned()).or_default().push(target.clone());
        }
    }
    packages
}

fn link_targets(tool_dirs: &[String]) -> BTreeSet<PathBuf> {
    // /bin and /lib are mostly links into /usr.
    let mut roots: Vec<PathBuf> = tool_dirs.iter().filter_map(|folder| fs::canonicalize(folder).ok()).collect();
    roots.sort();
    roots.dedup_by(|later, earlier| later.starts_with(earlier));
    let mut waiting: Vec<(PathBuf, usize)> = roots.into_iter().map(|root| (root, 0)).collect();
    let mut targets = BTreeSet::new();
    for _ in 0..MAX_FOLDERS {
        let Some((folder, depth)) = waiting.pop() else { break };
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let Ok(kind) = entry.file_type() else { continue };
            if kind.is_symlink() {
                targets.extend(fs::read_link(entry.path()).map(|target| without_dots(&folder.join(target))));
            } else if kind.is_dir() && depth < MAX_DEPTH && !NOT_SEARCHED.iter().any(|name| entry.file_name() == *name)
            {
                waiting.push((entry.path(), depth + 1));
            }
        }
    }
    targets
}

fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(plain.pop()),
            other => plain.push(other),
        }
    }
    plain
}

fn is_open(path: &Path, to_others: u32) -> bool {
    fs::metadata(path).is_ok_and(|facts| facts.permissions().mode() & to_others == to_others)
}

/// Whether any user may read all of it. A socket is not, since a read-only mount would still let an action use it.
fn is_public(path: &Path, depth: usize) -> bool {
    match fs::symlink_metadata(path).map(|facts| facts.file_type()) {
        // In the sandbox, it leads only to what is shown.
        Ok(kind) if kind.is_symlink() => true,
        Ok(kind) if kind.is_file() => is_open(path, 0o004),
        Ok(kind) if kind.is_dir() && depth > 0 && is_open(path, 0o005) => fs::read_dir(path)
            .is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(|entry| is_public(&entry.path(), depth - 1)))),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn only_what_tools_link_to_and_anyone_may_read_is_shown() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        let (etc, tools) = (root.join("etc"), root.join("usr"));
        let set_mode = |path: &Path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        let linked =
            ["java/a", "java/conf/b", "ssl/open.cnf", "ssl/private/key", "secret", "environment", "cell/id.pem"];
        fs::create_dir(&tools).unwrap();
        for name in linked.iter().chain(&["unlinked"]) {
            let file = etc.join(name);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(&file, "").unwrap();
            file.ancestors().take_while(|path| path.starts_with(&root)).for_each(|path| set_mode(path, 0o755));
        }
        for (number, name) in linked.iter().chain(&["", "absent"]).enumerate() {
            symlink(Path::new("../etc").join(name), tools.join(number.to_string())).unwrap();
        }
        set_mode(&etc.join("ssl/private"), 0o710);
        set_mode(&etc.join("secret"), 0o640);

        let shown = find(&[tools.display().to_string()], &etc, &[etc.join("cell/id.pem")]);
        assert_eq!(shown, ["java", "ssl/open.cnf"].map(|name| etc.join(name).display().to_string()));
    }
}
