//! The release archive.

use std::{fs, process::Command};

use super::{BINARY, source, succeeds};
use crate::support::{Process, free_port, http, sha256, tools};

#[tokio::test]
async fn the_archive_runs_by_itself_and_has_completions_and_manual_pages() {
    let scratch = tempfile::tempdir().unwrap();
    let prefix = scratch.path().to_str().unwrap();
    let archive = succeeds(source("scripts/release"), &["--binary", BINARY, prefix]).await;
    assert!(
        fs::read_to_string(format!("{archive}.sha256"))
            .unwrap()
            .starts_with(&sha256(&fs::read(&archive).unwrap()).hash.hex())
    );
    succeeds("tar", &["-xzf", &archive, "-C", prefix, "--strip-components=1"]).await;

    let complete =
        "source \"$0\"; COMP_WORDS=(cellgate audit --fo); COMP_CWORD=2; _cellgate cellgate --fo audit; echo $COMPREPLY";
    assert_eq!(
        succeeds("bash", &["-c", complete, &format!("{prefix}/share/bash-completion/completions/cellgate")]).await,
        "--follow"
    );
    succeeds(tools::program("zsh"), &["-n", &format!("{prefix}/share/zsh/site-functions/_cellgate")]).await;
    let page = format!("{prefix}/share/man/man1/cellgate-key-create.1");
    let page = succeeds(tools::program("mandoc"), &["-T", "html", "-W", "error", &page]).await;
    assert!(page.contains("Print a new key") && page.contains("CELLGATE_ACCOUNT"), "{page}");
    assert!(scratch.path().join("share/doc/cellgate/deploy/systemd/cellgate-router.service").exists());

    // With no PATH, it can lean on no other program.
    let (address, ops_port) = (format!("127.0.0.1:{}", free_port()), free_port());
    let mut command = Command::new(format!("{prefix}/bin/cellgate"));
    command.env_clear().env("PATH", "").current_dir(prefix);
    command.args(["dev", "--listen", &address, "--ops-listen", &format!("127.0.0.1:{ops_port}")]);
    let mut dev = Process::spawn(command, &scratch.path().join("dev.log"), ops_port);
    dev.until("it prints a key", async |dev| dev.log().contains("Bearer ")).await;
    let log = dev.log();
    let key = log.split_once("Bearer ").unwrap().1.split('"').next().unwrap();
    let url = format!("http://{address}/spoke-dev/cas/{}", sha256(b"hello").hash.hex());
    assert!(http().put(&url).bearer_auth(key).body("hello").send().await.unwrap().status().is_success());
    assert_eq!(http().get(&url).bearer_auth(key).send().await.unwrap().text().await.unwrap(), "hello");
}
