//! Installing, watching and deploying.

mod api_server;
mod audit;
mod browser;
mod compose;
mod helm;
mod install;
mod kubernetes;
mod lab;
mod metrics;
mod page;
mod shortage;
mod soak;
mod systemd;
mod three_hosts;
mod traces;

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

use crate::support::{run, tools};

const BINARY: &str = env!("CARGO_BIN_EXE_cellgate");

/// A path in the repository.
fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &str) -> String {
    std::fs::read_to_string(source(path)).unwrap()
}

/// Runs a program at the repository's root, and gives its stdout if it succeeds.
async fn succeeds(program: impl AsRef<OsStr>, arguments: &[&str]) -> String {
    let mut command = Command::new(program);
    command.args(arguments).current_dir(source(""));
    run(command).await.ok()
}

fn checker(name: &str) -> PathBuf {
    tools::installed(&format!("deploy/bin/{name}"))
}

fn promtool() -> PathBuf {
    tools::installed("prometheus/usr/bin/promtool")
}

/// The code blocks of one section of docs/deploy.md.
fn manual_blocks(heading: &str) -> Vec<String> {
    let manual = read("docs/deploy.md");
    let section = manual.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    section.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1.into()).collect()
}

fn yaml(text: &str) -> Value {
    let mut document: serde_yaml_ng::Value = serde_yaml_ng::from_str(text).unwrap();
    document.apply_merge().unwrap();
    serde_json::to_value(document).unwrap()
}

/// The items of a list that may be absent.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn string(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}
