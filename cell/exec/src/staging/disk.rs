//! Writes staged files and trees. Every call blocks.

use std::{
    fs,
    io::{self, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt, fchown, lchown, symlink},
    path::Path,
};

use cellgate_model::has_scratch_room;

use super::StagedTree;
use crate::{
    InputTree,
    input_tree::{File, Node},
    user::stand_in_user,
};

pub fn check_room(folder: &Path) -> io::Result<()> {
    let disk = rustix::fs::statvfs(folder)?;
    let is_short = !has_scratch_room(disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize);
    if is_short { Err(io::Error::new(ErrorKind::StorageFull, "its disk has too little room")) } else { Ok(()) }
}

pub fn append(path: &Path, file: &File, data: &[u8]) -> io::Result<()> {
    let mut handle = fs::OpenOptions::new().create(true).append(true).open(path)?;
    handle.write_all(data)?;
    handle.set_permissions(fs::Permissions::from_mode(if file.is_executable { 0o755 } else { 0o644 }))?;
    stand_in_user().map_or(Ok(()), |id| fchown(&handle, Some(id), Some(id)))
}

fn hand_over(path: &Path) -> io::Result<()> {
    stand_in_user().map_or(Ok(()), |id| lchown(path, Some(id), Some(id)))
}

pub fn make_directory(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().mode(0o755).create(path).and_then(|()| hand_over(path))
}

/// Names are single segments and never repeat, so no path here leads through a symlink.
pub fn lay_out(tree: &InputTree, staged: &StagedTree) -> io::Result<()> {
    let mut waiting = vec![(staged.path.clone(), tree.root)];
    while let Some((directory, digest)) = waiting.pop() {
        make_directory(&directory).and_then(|()| check_room(&directory))?;
        for (name, node) in tree.directories.get(&digest).ok_or(ErrorKind::NotFound)? {
            let path = directory.join(name);
            match node {
                Node::Directory(child) => waiting.push((path, *child)),
                Node::Symlink(target) => symlink(target, &path).and_then(|()| hand_over(&path))?,
                Node::File(file) => {
                    let original = &staged.files.get(file).ok_or(ErrorKind::NotFound)?.path;
                    match fs::hard_link(original, &path) {
                        Err(error) if error.kind() == ErrorKind::TooManyLinks => {
                            fs::copy(original, &path).and_then(|_| hand_over(&path))?;
                        }
                        linked => linked?,
                    }
                }
            }
        }
    }
    Ok(())
}
