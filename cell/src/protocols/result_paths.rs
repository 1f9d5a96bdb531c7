//! Checks the paths in a result. A client would write an output with an absolute path outside its own tree.

use cellgate_proto::{Refusal, quoted, reapi::ActionResult};

/// Takes a result, or a part of one.
#[allow(deprecated)]
pub fn check(result: &ActionResult) -> Result<(), Refusal> {
    for file in &result.output_files {
        check_path("file", &file.path)?;
    }
    // An empty path is the whole working directory, which is how Pants stores every result.
    for directory in result.output_directories.iter().filter(|directory| !directory.path.is_empty()) {
        check_path("directory", &directory.path)?;
    }
    for link in
        result.output_symlinks.iter().chain(&result.output_file_symlinks).chain(&result.output_directory_symlinks)
    {
        check_path("symlink", &link.path)?;
        if link.target.is_empty() {
            return Err(Refusal::invalid(format!("the output symlink {} has no target", quoted(&link.path))));
        }
    }
    Ok(())
}

fn check_path(kind: &str, path: &str) -> Result<(), Refusal> {
    if path.is_empty() || path.starts_with('/') || path.contains('\0') {
        let path = quoted(path);
        return Err(Refusal::invalid(format!(
            "an output {kind} has the path {path}: give one that is relative to the working directory"
        )));
    }
    Ok(())
}
