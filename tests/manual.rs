//! The manual says what the product does.

use std::{fs, path::Path, process::Command};

use cellgate_model::Limits;

use crate::support::*;

fn pages() -> Vec<(std::path::PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    docs.chain([root.join("README.md")]).map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split(&format!("```{language}\n")).skip(1).map(|rest| rest.split("```").next().unwrap()).collect()
}

#[test]
fn every_config_example_is_valid() {
    let mut count = 0;
    for (path, page) in pages() {
        for example in blocks(&page, "toml") {
            let cell = if example.contains("[[cells]]") { "" } else { "[[cells]]\nid = 1\naddress = \"cell\"\n" };
            cellgate_config::Config::parse(&path, format!("{example}\n{cell}").as_bytes())
                .unwrap_or_else(|problems| panic!("{problems}"));
            count += 1;
        }
    }
    assert!(count >= 5);
}

#[test]
fn every_limit_stands_in_the_table_with_its_default() {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/limits.md")).unwrap();
    Limits::from_keys(|limit| {
        assert!(page.contains(&format!("| `{}` | {} |", limit.key, limit.default)), "{}", limit.key);
        limit.default
    });
}

#[test]
fn every_link_leads_somewhere() {
    for (path, page) in pages() {
        for link in page
            .split("](")
            .skip(1)
            .map(|rest| rest.split([')', '#']).next().unwrap())
            .filter(|link| !link.contains("://"))
        {
            assert!(path.with_file_name(link).exists() || link.is_empty(), "{}: {link}", path.display());
        }
    }
}

#[tokio::test]
async fn every_command_and_flag_in_an_example_exists() {
    let mut count = 0;
    for (path, page) in pages() {
        let lines = blocks(&page, "sh")
            .into_iter()
            .flat_map(str::lines)
            .map(|line| line.split(" #").next().unwrap().split("$(").next().unwrap());
        for line in lines.filter_map(|line| {
            line.strip_prefix("cellgate ").or_else(|| line.strip_prefix("cargo run --profile quick -- "))
        }) {
            let words: Vec<_> = line.split_whitespace().map(|word| word.trim_matches(['[', ']'])).collect();
            let depth = if ["key", "tenant", "cert", "claim", "generate"].contains(&words[0]) { 2 } else { 1 };
            let mut command = Command::new(env!("CARGO_BIN_EXE_cellgate"));
            command.args(&words[..depth]).arg("--help");
            let help = run(command).await.ok();
            for flag in words.iter().filter(|word| word.starts_with("--")).map(|word| word.split('=').next().unwrap()) {
                assert!(help.contains(flag), "{}: cellgate {line}", path.display());
            }
            count += 1;
        }
    }
    assert!(count >= 20);
}
