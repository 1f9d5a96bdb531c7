//! The faults. An outage may come at any moment. A fault that takes data comes at rest, one at a time, since a standby
//! makes up for one loss and not for two.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rustix::process::Signal;

use super::rig::{CELLS, Layout, Rig, STANDBY};
use crate::{
    federation::recovery::{copy_folder, replace_folder},
    support::{S3Fault, damage::damage_a_file, tools::Clock},
};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    Freeze,
    CutLink,
    Edit,
    TroubledBucket,
    WrongClock,
    DamagedFile,
    EmptyFolder,
    OlderFolder,
    SecondProcess,
    UnlistedCell,
    DeadCell,
    OldBackup,
    LostDatabase,
}

impl Fault {
    /// Outages come twice, so that they also meet each other's aftermath, and so does damage, which has many forms.
    pub const DECK: &[Self] = &[
        Self::Kill,
        Self::Kill,
        Self::Freeze,
        Self::Freeze,
        Self::CutLink,
        Self::CutLink,
        Self::Edit,
        Self::TroubledBucket,
        Self::WrongClock,
        Self::DamagedFile,
        Self::DamagedFile,
        Self::EmptyFolder,
        Self::OlderFolder,
        Self::SecondProcess,
        Self::UnlistedCell,
        Self::DeadCell,
        Self::OldBackup,
        Self::LostDatabase,
    ];

    pub async fn strike(self, rig: &mut Rig) {
        match self {
            Self::Kill | Self::Freeze | Self::CutLink | Self::Edit => outage(self, rig).await,
            Self::TroubledBucket => troubled_bucket(rig).await,
            Self::WrongClock => wrong_clock(rig).await,
            Self::DamagedFile | Self::EmptyFolder | Self::OlderFolder => loss(self, rig).await,
            Self::SecondProcess => second_process(rig).await,
            Self::UnlistedCell => unlisted_cell(rig).await,
            Self::DeadCell => dead_cell(rig).await,
            Self::OldBackup | Self::LostDatabase => restore(self, rig).await,
        }
    }
}

async fn outage(fault: Fault, rig: &mut Rig) {
    let victim = CELLS.get(rig.dice.roll(4) as usize).copied().unwrap_or("topology");
    let link = rig.dice.roll(rig.links.len() as u64) as usize;
    eprintln!("  {victim}, or link {link}");
    if matches!(fault, Fault::Edit) || rig.dice.roll(2) == 0 {
        rig.shuffle();
    }
    match fault {
        Fault::Kill => rig.cluster.kill(victim),
        Fault::Freeze => rig.cluster.process(victim).signal(Signal::STOP),
        Fault::CutLink => rig.links[link].set_cut(true),
        _ => {}
    }
    rig.let_it_last(4000).await;
    match fault {
        Fault::Kill => rig.cluster.up(victim).await,
        Fault::Freeze => rig.cluster.process(victim).signal(Signal::CONT),
        _ => rig.links[link].set_cut(false),
    }
}

async fn troubled_bucket(rig: &mut Rig) {
    let fault = [S3Fault::SlowDown, S3Fault::AccessDenied, S3Fault::Silence][rig.dice.roll(3) as usize];
    let percent = [20, 100][rig.dice.roll(2) as usize];
    eprintln!("  {fault:?} for {percent}%");
    rig.edit(Layout { lone_on: Some(2), ..rig.layout });
    rig.bucket_proxy.set_fault(fault, percent);
    rig.let_it_last(4000).await;
    rig.bucket_proxy.heal();
}

/// The cell starts with a wrong clock, which is then set right in one step.
async fn wrong_clock(rig: &mut Rig) {
    let (_, name, _) = choose_holder(rig);
    let offset = ["+11m", "-11m", "+40d", "-3d"][rig.dice.roll(4) as usize];
    eprintln!("  {offset}");
    let clock = Clock::new(&rig.cluster, name, offset);
    rig.cluster.stop(name).await;
    clock.up(&mut rig.cluster, name).await;
    rig.shuffle();
    rig.let_it_last(3000).await;
    clock.set("+0");
}

/// A cell that holds data, by its id, its name and its folder.
fn choose_holder(rig: &mut Rig) -> (u64, &'static str, PathBuf) {
    let Layout { mirrored_on, lone_on, .. } = rig.layout;
    let id = [mirrored_on, mirrored_on, STANDBY, lone_on.unwrap_or(STANDBY)][rig.dice.roll(4) as usize];
    let name = CELLS[id as usize - 1];
    eprintln!("  {name}");
    (id, name, rig.cluster.dir().join(name))
}

async fn loss(fault: Fault, rig: &mut Rig) {
    rig.rest().await;
    rig.poison().await;
    let (id, name, folder) = choose_holder(rig);
    let older = rig.cluster.scratch().join("older");
    if let Fault::OlderFolder = fault {
        rig.cluster.stop(name).await;
        copy_folder(&folder, &older).await;
        rig.cluster.up(name).await;
        rig.let_it_last(1000).await;
        rig.rest().await;
    }
    rig.invalidate().await;
    let is_only_copy = rig.layout.lone_on == Some(id);
    if is_only_copy {
        rig.lone.excuse();
    }
    match rig.dice.roll(2) {
        0 => rig.cluster.kill(name),
        _ => rig.cluster.stop(name).await,
    }
    match fault {
        Fault::OlderFolder => replace_folder(&folder, &older),
        Fault::DamagedFile => damage(rig, &folder).await,
        _ => fs::remove_dir_all(&folder).unwrap(),
    }
    if is_only_copy {
        rig.lone.forget();
    }
    rig.cluster.up(name).await;
    rig.verify().await;
}

async fn damage(rig: &mut Rig, folder: &Path) {
    let (file, damage) = damage_a_file(folder, rig.dice.roll(1 << 60));
    eprintln!("  {damage:?} in {}", file.display());
    // Damaged content shows only when it is read. Left unread on a standby, it would be a second loss later.
    if file.starts_with(folder.join("cas")) {
        rig.cluster.run(&["fsck", "--repair", folder.to_str().unwrap()]).await.ok();
    }
}

async fn second_process(rig: &mut Rig) {
    let (id, name, folder) = choose_holder(rig);
    let twin = rig.cluster.scratch().join("twin");
    rig.cluster.stop(name).await;
    copy_folder(&folder, &twin).await;
    rig.cluster.up(name).await;
    rig.rest().await;
    let ports = ["--listen", "127.0.0.1:0", "--ops-listen", "127.0.0.1:0"];
    let outcome =
        rig.cluster.run(&[&["cell", "--id", &id.to_string(), "--data-dir", "twin"], &ports[..]].concat()).await;
    assert!(outcome.failure().contains("already running"));
    fs::remove_dir_all(twin).unwrap();
}

async fn unlisted_cell(rig: &mut Rig) {
    rig.rest().await;
    rig.poison().await;
    let unlisted = rig.layout.mirrored_on;
    let other = 3 - unlisted;
    rig.mirrored.excuse();
    rig.lone.excuse();
    rig.edit(Layout { mirrored_on: other, lone_on: Some(other), unlisted_cell: Some(unlisted) });
    rig.cluster.until_applied().await;
    rig.invalidate().await;
    rig.let_it_last(1000).await;
    rig.shuffle();
    rig.verify().await;
}

async fn dead_cell(rig: &mut Rig) {
    rig.rest().await;
    rig.poison().await;
    let home = rig.layout.lone_on.unwrap();
    let name = CELLS[home as usize - 1];
    rig.lone.excuse();
    rig.edit(Layout { lone_on: None, ..rig.layout });
    rig.cluster.kill(name);
    rig.cluster.until("its tenant is placed anew", |status| u64::from(status.tenants[1].cell) != home).await;
    rig.invalidate().await;
    rig.shuffle();
    rig.cluster.up(name).await;
    rig.verify().await;
}

async fn restore(fault: Fault, rig: &mut Rig) {
    let backup = rig.cluster.scratch().join("backup.tar");
    rig.cluster.run(&["backup", "backup.tar"]).await.ok();
    let backed_up = rig.layout;
    rig.shuffle();
    rig.rest().await;
    rig.let_it_last(3000).await;

    // Until the cells have reported their copies, the restored records may send calls to a cell that has none.
    rig.mirrored.excuse();
    rig.lone.excuse();
    rig.cluster.stop("topology").await;
    if let Fault::LostDatabase = fault {
        fs::remove_dir_all(rig.cluster.dir().join("topology")).unwrap();
        let refusal = rig.cluster.run(&["topology", "--ops-listen", "127.0.0.1:0"]).await.failure();
        assert!(refusal.contains("cellgate restore"), "{refusal}");
    }
    rig.cluster.run(&["restore", "backup.tar", "--force"]).await.ok();
    fs::remove_file(backup).unwrap();
    rig.edit(backed_up);
    rig.cluster.up("topology").await;
    rig.rest().await;
    rig.lone.until_found().await;
    rig.mirrored.until_found().await;
    rig.verify().await;
}
