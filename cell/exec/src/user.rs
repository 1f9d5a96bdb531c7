//! Whom actions run as.

/// The user that actions run as when the cell is root, whose files and exemptions they must not have.
pub(crate) fn stand_in_user() -> Option<u32> {
    const NOBODY: u32 = 65_534;
    rustix::process::geteuid().is_root().then_some(NOBODY)
}
