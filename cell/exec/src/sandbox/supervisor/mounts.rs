//! An action's file system: its staged inputs, with all that it writes in a layer above them.
//!
//! That layer is in memory and has a size, so the limit on output is exact and nothing is left to clean up.

use std::{ffi::CString, fs, os::fd::OwnedFd};

use nix::sched::{CloneFlags, unshare};
use rustix::{
    fs::{Mode, OFlags},
    io::Errno,
    mount::{MountFlags, mount},
    process::{self, DumpableBehavior, Gid, Uid},
    thread,
};

use super::{End, Fault, Order, cannot};
use crate::{MAX_ENTRIES, files::open_beneath, quoted, user::stand_in_user};

/// Any folder that every machine has and no pool shows would do: the mount is seen by this process alone.
pub const SCRATCH: &str = "/dev/shm";
/// The action's user and group, as it sees them.
pub const USER: &str = "1000";

pub fn enter_namespaces() -> Result<(), Fault> {
    if let Some(id) = stand_in_user() {
        // These change one thread, and there is no other. Without the last, /proc/self would stay root's.
        thread::set_thread_groups(&[])
            .and_then(|()| thread::set_thread_gid(Gid::from_raw(id)))
            .and_then(|()| thread::set_thread_uid(Uid::from_raw(id)))
            .and_then(|()| process::set_dumpable_behavior(DumpableBehavior::Dumpable))
            .map_err(cannot("change from root to nobody"))?;
    }
    let (user, group) = (process::geteuid().as_raw(), process::getegid().as_raw());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS).map_err(cannot("make a user namespace"))?;
    [("setgroups", "deny".into()), ("uid_map", format!("{user} {user} 1")), ("gid_map", format!("{group} {group} 1"))]
        .into_iter()
        .try_for_each(|(file, text)| fs::write(format!("/proc/self/{file}"), text))
        .map_err(cannot("map its user into a namespace"))
}

fn mount_at(place: &str, kind: &str, options: String) -> std::io::Result<()> {
    Ok(mount(kind, place, kind, MountFlags::NOSUID | MountFlags::NODEV, CString::new(options)?.as_c_str())?)
}

pub fn mount_input_root(order: &Order) -> Result<OwnedFd, Fault> {
    process::umask(Mode::from_raw_mode(0o022));
    // To tmpfs a size of zero is no limit. The extra pages are for the files under etc.
    let size = order.output_bytes + 64 * 1024;
    mount_at(SCRATCH, "tmpfs", format!("size={size},nr_inodes={MAX_ENTRIES},mode=0755"))
        .map_err(cannot("mount a tmpfs"))?;
    for folder in ["upper", "work", "root", "tmp", "shm", "etc"] {
        fs::create_dir(format!("{SCRATCH}/{folder}")).map_err(cannot("make a folder"))?;
    }
    for (file, text) in [
        ("passwd", format!("build:x:{USER}:{USER}::/tmp:/bin/sh\n")),
        ("group", format!("build:x:{USER}:\n")),
        ("hosts", "127.0.0.1 localhost\n::1 localhost\n".into()),
    ] {
        fs::write(format!("{SCRATCH}/etc/{file}"), text).map_err(cannot("write a file"))?;
    }
    // Naming the inputs as "." needs no right to the folders above, and keeps their path out of /proc/mounts.
    let root = format!("{SCRATCH}/root");
    mount_at(&root, "overlay", format!("lowerdir=.,upperdir={SCRATCH}/upper,workdir={SCRATCH}/work,userxattr"))
        .map_err(cannot("mount an overlay"))?;
    let root = OwnedFd::from(fs::File::open(root).map_err(cannot("open the input root"))?);

    open_directory(&root, &order.working_directory).map_err(|_| {
        let path = quoted(&order.working_directory);
        Fault(End::Invalid, format!("the working directory {path} is not a directory of the input tree"))
    })?;
    for path in &order.directories {
        make_directories(&root, path).map_err(|error| {
            let why =
                if error == Errno::XDEV { "a symlink leads out of the input root".into() } else { error.to_string() };
            Fault(End::Invalid, format!("the directory {} for an output cannot be made: {why}", quoted(path)))
        })?;
    }
    Ok(root)
}

fn open_directory(root: &OwnedFd, path: &str) -> Result<OwnedFd, Errno> {
    open_beneath(root, path, OFlags::PATH | OFlags::DIRECTORY)
}

/// This process still sees the machine's files, so a symlink among the inputs must not lead it there.
fn make_directories(root: &OwnedFd, path: &str) -> Result<OwnedFd, Errno> {
    match open_directory(root, path) {
        Err(Errno::NOENT) if !path.is_empty() => {
            let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
            rustix::fs::mkdirat(make_directories(root, parent)?, name, Mode::from_raw_mode(0o755))?;
            open_directory(root, path)
        }
        opened => opened,
    }
}

pub fn is_full() -> bool {
    rustix::fs::statvfs(SCRATCH).is_ok_and(|space| space.f_bfree == 0 || space.f_ffree == 0)
}
