//! Git repositories.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::SystemTime,
};

use futures_util::future::join_all;
use tonic::Code;

use super::{
    ALPHA, Origin, allow,
    archives::{PACKAGE, make_package},
    asking::{Ask, ask, read_tree},
    origin::Page,
    start,
};
use crate::support::{Cluster, TestCa, cell, noise, tenant, tools, until};

pub struct Repository(PathBuf);

impl Repository {
    /// The origin serves it at `/git/repo`, and at `/files/repo/.git` without git's help.
    pub fn new(folder: &Path, origin: &Origin) -> Self {
        let repository = Self(folder.join("repo"));
        fs::create_dir(&repository.0).unwrap();
        repository.git(&["init", "-b", "main"]);
        origin.serve_repositories(folder.into());
        repository
    }

    fn git(&self, arguments: &[&str]) -> String {
        let mut command = Command::new(tools::program("git"));
        command.current_dir(&self.0).env_clear().args(["-c", "user.name=a", "-c", "user.email=a@example.com"]);
        let output = command.args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().into()
    }

    pub fn commit(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.0.join(name), content).unwrap();
        self.git(&["add", "."]);
        self.git(&["commit", "-m", name]);
        self.git(&["update-server-info"]);
        self.git(&["rev-parse", "HEAD"])
    }
}

fn git(url: &str) -> Ask {
    ask(&[url]).with("resource_type", "application/x-git")
}

#[tokio::test]
async fn a_branch_is_tracked_advanced_and_tracked_again() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let (repository, url) = (Repository::new(cluster.scratch(), &origin), origin.url("/git/repo"));
    let (first, main) = (repository.commit("file", "one"), git(&url).with("vcs.branch", "main"));
    let tracked = main.directory(&client).await;
    assert_eq!(read_tree(&client, tracked.digest()).await, ["file: one"]);
    assert_eq!(tracked.qualifiers()["vcs.commit"], first);

    let (second, before) = (repository.commit("file", "two"), origin.count());
    assert_eq!(main.directory(&client).await.qualifiers()["vcs.commit"], first);
    assert_eq!(origin.count(), before);
    let advanced = main.clone().since(SystemTime::now()).directory(&client).await;
    assert_eq!(read_tree(&client, advanced.digest()).await, ["file: two"]);
    assert_eq!(advanced.qualifiers()["vcs.commit"], second);

    let before = origin.count();
    assert_eq!(main.directory(&client).await.qualifiers()["vcs.commit"], second);
    assert_eq!(git(&url).with("vcs.commit", &first).directory(&client).await.digest(), tracked.digest());
    assert_eq!(origin.count(), before);

    let polling = main.since(SystemTime::now());
    for answer in join_all((0..1000).map(|_| polling.directory(&client))).await {
        assert_eq!(answer.digest(), advanced.digest());
    }
    assert_eq!(origin.count(), before + 1);
}

#[tokio::test]
async fn an_older_commit_never_turns_its_branch_back() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let repository = Repository::new(cluster.scratch(), &origin);
    let (first, second) = (repository.commit("file", "one"), repository.commit("file", "two"));
    repository.git(&["tag", "-am", "tag", "v1", &first]);
    repository.git(&["switch", "-c", "side"]);
    let aside = repository.commit("file", "aside");

    for url in [origin.url("/git/repo"), origin.url("/files/repo/.git")] {
        let main = || git(&url).with("vcs.branch", "main");
        assert_eq!(main().directory(&client).await.qualifiers()["vcs.commit"], second);
        let older = main().with("vcs.commit", &first).directory(&client).await;
        assert_eq!(read_tree(&client, older.digest()).await, ["file: one"]);
        let by_name = git(&url).with("vcs.commit", &aside).directory(&client).await;
        assert_eq!(read_tree(&client, by_name.digest()).await, ["file: aside"]);
        main()
            .with("vcs.commit", &aside)
            .directory(&client)
            .await
            .assert_origin_failed(Code::NotFound, "on that branch");
        assert_eq!(main().directory(&client).await.qualifiers()["vcs.commit"], second);

        assert_eq!(git(&url).with("vcs.branch", "v1").directory(&client).await.qualifiers()["vcs.commit"], first);
        git(&url)
            .with("vcs.branch", "absent")
            .directory(&client)
            .await
            .assert_origin_failed(Code::NotFound, "no branch");
        let unknown = git(&url).with("vcs.commit", &"1".repeat(40)).directory(&client).await;
        unknown.assert_origin_failed(Code::NotFound, "no commit");
    }
}

#[tokio::test]
async fn a_commit_comes_as_it_is_over_https_and_a_redirect() {
    let mut cluster = Cluster::new().await;
    let ca = TestCa::new(cluster.scratch(), "ca");
    let (origin, front) = (Origin::with_tls(&ca), Origin::start());
    cluster.environment.push(("SSL_CERT_FILE".into(), ca.path.display().to_string()));
    cluster.start_with(&[cell(1, ""), tenant(ALPHA, &allow(&[&origin, &front]))]).await;
    let (client, repository) = (cluster.client(ALPHA).await, Repository::new(cluster.scratch(), &origin));
    make_package(&repository.0);
    repository.commit(".gitattributes", "readme export-ignore");
    let expected =
        PACKAGE.iter().filter_map(|line| line.strip_prefix("pkg/")).filter(|line| !["", "empty/"].contains(line));
    let with_key = |url: &str| git(url).with("vcs.branch", "main").with("http_header:X-Key", "sesame");

    front.set("/old/info/refs", Page::Redirect(origin.url("/git/repo/info/refs?service=git-upload-pack")));
    let answer = with_key(&front.url("/old")).with("directory", "pkg").directory(&client).await;
    assert_eq!(read_tree(&client, answer.digest()).await, expected.collect::<Vec<_>>());
    let before = origin.count();
    assert!(origin.requests().iter().all(|request| !request.1.contains_key("x-key")));

    let archive = client.read(&with_key(&origin.url("/git/repo")).blob(&client).await.digest()).await.unwrap();
    assert!(
        tar::Archive::new(&archive[..]).entries().unwrap().any(|entry| *entry.unwrap().path_bytes() == *b"pkg/readme")
    );
    assert!(origin.requests()[before..].iter().all(|request| request.1["x-key"] == "sesame"));
}

#[tokio::test]
async fn git_is_kept_within_bounds() {
    let (origin, unlisted) = (Origin::start(), Origin::start());
    let (cluster, client) = start(&format!("cache_gib = 0.002\n{}", allow(&[&origin]))).await;
    let (repository, url) = (Repository::new(cluster.scratch(), &origin), origin.url("/git/repo"));
    let commit = repository.commit("large", noise(1, 3 << 20));
    let main = |url: &str| git(url).with("vcs.branch", "main");
    main(&url).directory(&client).await.assert_origin_failed(Code::ResourceExhausted, "the repository is larger");

    let path = repository.0.display();
    for uri in [format!("{path}"), format!("file://{path}"), format!("ext::git %s {path}")] {
        main(&uri).directory(&client).await.assert_miss();
    }
    for request in [git(&url), git(&url).with("vcs.branch", "--help"), git(&url).with("vcs.commit", "--help")] {
        request.directory(&client).await.assert_refused(Code::InvalidArgument, "vcs.");
    }
    origin.file("/page/info/refs", "<html>\n");
    main(&origin.url("/page")).directory(&client).await.assert_origin_failed(Code::Aborted, "as a git repository");

    // The list of refs is in order, and only git's own requests are sent elsewhere.
    origin.file("/trick/info/refs", format!("{commit}\trefs/heads/main\n"));
    origin.file("/trick/objects/info/http-alternates", unlisted.url("/objects\n"));
    let object = format!("/trick/objects/{}/{}", &commit[..2], &commit[2..]);
    for page in [Page::Redirect(unlisted.url("/object")), Page::Status(404)] {
        origin.set(&object, page);
        main(&origin.url("/trick"))
            .directory(&client)
            .await
            .assert_origin_failed(Code::Unavailable, "git cannot fetch");
    }
    assert!(origin.requests().iter().any(|request| request.0 == object));
    assert_eq!(unlisted.count(), 0);
    until("nothing is left on disk", async || fs::read_dir(cluster.dir().join("cell-1/tmp")).unwrap().count() == 0)
        .await;
}

#[tokio::test]
async fn a_busy_server_is_asked_again() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let (repository, url) = (Repository::new(cluster.scratch(), &origin), origin.url("/git/repo"));
    let commit = repository.commit("file", "one");
    origin.set_first("/git/repo/info/refs", [Page::Status(503)]);
    origin.set_first("/git/repo/git-upload-pack", [502, 503, 429].map(Page::Status));
    let answer = git(&url).with("vcs.branch", "main").directory(&client).await;
    assert_eq!((answer.code, answer.qualifiers().get("vcs.commit")), (Code::Ok, Some(&commit.as_str())), "{answer:?}");
}
