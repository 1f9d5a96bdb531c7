//! Inputs, outputs and commands, as the spec has them.
#![allow(deprecated)]

use cellgate_proto::{
    Digest, DigestFunction,
    google::rpc,
    reapi::{Directory, DirectoryNode, FileNode, OutputSymlink, Tree, command},
};
use prost::Message;
use serde_json::json;
use tonic::Code;

use super::rig::*;
use crate::support::{Cluster, noise, sha256, tenant};

fn links(links: &[OutputSymlink]) -> Vec<String> {
    links.iter().map(|link| format!("{} > {}", link.path, link.target)).collect()
}

#[tokio::test]
async fn files_directories_and_symlinks_go_in_and_come_out() {
    let cluster = Cluster::start(&config("")).await;
    let (client, large) = (cluster.client(ALPHA).await, noise(1, 9_000_000));
    let tool = "#!/bin/sh -e\n\
        test ! -x ../data; test -d ../hollow; test ! -e out/tree; cat link > out/deep/copy; cat ../large > ../large.out\n\
        printf %s \"$GREETING $1\"; echo warning > /dev/stderr; cp tool out/tool\n\
        mkdir -p out/tree/a/same out/tree/b/same out/tree/none; echo x > out/tree/a/same/x; echo x > out/tree/b/same/x\n\
        ln -s ../tool out/tree/link; ln -s tree out/to-tree; ln -s tool out/to-tool\n";
    let job = shell("")
        .input("data", file("input"))
        .input("large", file(&large))
        .input("hollow", Input::Folder(Default::default()))
        .input("sub/link", Input::Symlink("../data".into()))
        .input("sub/tool", Input::Program(tool))
        .with(|job| {
            job.command.arguments = strings(&["./tool", "$HOME 'world'"]);
            job.command.working_directory = "sub".into();
            job.command.environment_variables =
                vec![command::EnvironmentVariable { name: "GREETING".into(), value: "hello".into() }];
        });
    let (files, folders) =
        (["../large.out", "out/absent", "out/deep/copy", "out/to-tool", "out/tool"], ["out/to-tree", "out/tree"]);
    let new = job.clone().outputs(&[&files[..], &folders].concat()).with(|job| {
        job.command.output_files = strings(&["tool"]);
        job.command.set_output_directory_format(command::OutputDirectoryFormat::TreeAndDirectory);
    });
    let old = job.with(|job| {
        (job.command.output_files, job.command.output_directories) = (strings(&files), strings(&folders));
    });

    for (job, is_new) in [(new, true), (old, false)] {
        let result = succeeded(&client, job.run(&client).await).await;
        assert_eq!(text(&client, &result.stdout_digest).await, "hello $HOME 'world'");
        assert_eq!(text(&client, &result.stderr_digest).await, "warning");
        let found: Vec<_> = result.output_files.iter().map(|file| (&file.path[..], file.is_executable)).collect();
        assert_eq!(found, [("../large.out", false), ("out/deep/copy", false), ("out/tool", true)]);
        assert!(blob(&client, &result.output_files[0].digest).await == large);
        assert_eq!(text(&client, &result.output_files[1].digest).await, "input");
        assert_eq!(links(&result.output_file_symlinks), ["out/to-tool > tool"]);
        assert_eq!(links(&result.output_directory_symlinks), ["out/to-tree > tree"]);
        assert_eq!(result.output_symlinks.len(), if is_new { 2 } else { 0 });

        let [output] = &result.output_directories[..] else { panic!("{result:?}") };
        let tree = Tree::decode(blob(&client, &output.tree_digest).await).unwrap();
        let root = tree.root.unwrap();
        assert_eq!(root.directories.iter().map(|node| &node.name[..]).collect::<Vec<_>>(), ["a", "b", "none"]);
        assert_eq!((&root.symlinks[0].target[..], tree.children.len()), ("../tool", 3));
        assert_eq!(text(&client, &tree.children[2].files[0].digest).await, "x");
        if is_new {
            assert_eq!(Directory::decode(blob(&client, &output.root_directory_digest).await).unwrap(), root);
        }

        let metadata = result.execution_metadata.clone().unwrap();
        let times = [
            metadata.queued_timestamp,
            metadata.worker_start_timestamp,
            metadata.input_fetch_start_timestamp,
            metadata.execution_start_timestamp,
            metadata.execution_completed_timestamp,
            metadata.output_upload_completed_timestamp,
            metadata.worker_completed_timestamp,
        ];
        assert!(times.map(|time| time.map(|time| (time.seconds, time.nanos)).unwrap()).is_sorted());
        assert_eq!(metadata.worker, "cell-1/built-in");
        assert_eq!(job.cached(&client).await, Some(result));
    }
}

#[tokio::test]
async fn a_new_output_outlasts_earlier_uploads_that_were_reported() {
    let gamma = tenant("spoke-gamma", "execute = true\ncache_gib = 0.004");
    let cluster = Cluster::start(&config(&gamma)).await;
    let client = cluster.client("spoke-gamma").await;
    for seed in 0..8 {
        client.missing(&[client.write(&noise(seed, 500_000)).await.unwrap()]).await.unwrap();
    }
    let result = succeeded(&client, shell("seq 100000 > out").outputs(&["out"]).run(&client).await).await;
    for seed in 8..15 {
        client.write(&noise(seed, 500_000)).await.unwrap();
    }
    assert_eq!(client.missing(&[sha256(&noise(7, 500_000))]).await.unwrap(), 1);
    assert!(text(&client, &result.output_files[0].digest).await.ends_with("100000"));
}

#[tokio::test]
async fn blake3_and_the_audit_record() {
    let cluster = Cluster::start(&config("")).await;
    let client = cluster.client(ALPHA).await;
    let job = shell("cat in > out").input("in", file("text")).outputs(&["out"]).on("OSFamily", "Linux");
    let job = job.with(|job| job.function = DigestFunction::Blake3);
    let result = succeeded(&client, job.run(&client).await).await;
    assert_eq!(result.output_files[0].digest, Some(DigestFunction::Blake3.digest(b"text").to_reapi()));
    let wanted = json!({
        "rpc": "Execute", "instance_name": ALPHA, "client_id": "ci", "result": "ok", "worker": "cell-1/built-in",
        "platform": "OSFamily=Linux", "digests": [job.digest().hash.to_string()],
    });
    cluster.audit_record("cell-1", wanted).await;
}

/// google.rpc.PreconditionFailure, declared here from its published definition.
#[derive(Message)]
struct Violations(#[prost(message, repeated, tag = "1")] Vec<Violation>);

#[derive(Message)]
struct Violation(#[prost(string, tag = "1")] String, #[prost(string, tag = "2")] String);

fn missing(status: &tonic::Status) -> Vec<String> {
    assert_eq!(status.code(), Code::FailedPrecondition, "{status}");
    let details = rpc::Status::decode(status.details()).unwrap();
    assert_eq!(
        (details.code, &details.details[0].type_url[..]),
        (9, "type.googleapis.com/google.rpc.PreconditionFailure")
    );
    let violations = Violations::decode(&details.details[0].value[..]).unwrap().0;
    let mut subjects: Vec<_> = violations.into_iter().map(|each| format!("{} {}", each.0, each.1)).collect();
    subjects.sort();
    subjects
}

#[tokio::test]
async fn missing_blobs_are_named_whoever_else_has_them() {
    let cluster = Cluster::start(&config("")).await;
    let (alpha, beta) = (cluster.client(ALPHA).await, cluster.client(BETA).await);
    let job = shell("cat a dir/b").input("a", file("A")).input("dir/b", file("B"));
    assert_eq!(job.stdout(&beta).await, "AB");

    let [a, b, dir, root, command, action] = &job.blobs()[..] else { panic!() };
    let subject = |blob: &Vec<u8>| format!("MISSING blobs/{}/{}", sha256(blob).hash.hex(), blob.len());
    for round in [vec![action], vec![command, root], vec![a, dir], vec![b]] {
        let mut expected: Vec<_> = round.iter().copied().map(subject).collect();
        expected.sort();
        assert_eq!(missing(&job.submit(&alpha).await.unwrap_err()), expected);
        for blob in round {
            alpha.write(blob).await.unwrap();
        }
    }
    let response = job.submit(&alpha).await.unwrap().end().await.unwrap();
    assert!(!response.cached_result && response.result.unwrap().exit_code == 0);
}

#[tokio::test]
async fn bad_commands_and_trees_get_a_reason() {
    let cluster = Cluster::start(&config("")).await;
    let client = cluster.client(ALPHA).await;
    let rooted = |root: Digest| shell("true").with(|job| job.action.input_root_digest = Some(root.to_reapi()));
    let named = async |names: &[&str]| {
        let node =
            |name: &&str| FileNode { name: (*name).into(), digest: Some(sha256(b"").to_reapi()), ..Default::default() };
        let directory = Directory { files: names.iter().map(node).collect(), ..Default::default() };
        rooted(client.write(&directory.encode_to_vec()).await.unwrap())
    };
    // Forty small directories that stand for a trillion.
    let mut huge = sha256(b"");
    for _ in 0..40 {
        let directories = ["a", "b"].map(|name| DirectoryNode { name: name.into(), digest: Some(huge.to_reapi()) });
        let directory = Directory { directories: directories.into(), ..Default::default() };
        huge = client.write(&directory.encode_to_vec()).await.unwrap();
    }
    for (job, words) in [
        (shell("").with(|job| job.command.arguments.clear()).outputs(&["a"]), "no program"),
        (shell("echo \0"), "NUL"),
        (shell("").with(|job| job.command.arguments = vec!["x".into(); 8001]), "8000 arguments"),
        (shell("true").outputs(&["../out"]), "out of the input root"),
        (shell("true").outputs(&["/out"]), "relative"),
        (shell("true").with(|job| job.command.working_directory = "absent".into()), "working directory"),
        (shell("true").with(|job| job.command.output_node_properties = strings(&["colour"])), "node property"),
        (shell("true").timeout(3601), "timeout_secs"),
        (shell("true").timeout(-1), "negative"),
        (named(&["../up"]).await, "no file name"),
        (named(&["a", "a"]).await, "twice"),
        (rooted(huge), "1000000 files"),
        (rooted(client.write(b"\xff\xff").await.unwrap()), "not a Directory"),
    ] {
        assert_fails(job.failure(&client).await, Code::InvalidArgument, words);
    }
    for (job, words) in [
        (shell("mkdir out").with(|job| job.command.output_files = strings(&["out"])), "is a directory"),
        (shell("touch out").with(|job| job.command.output_directories = strings(&["out"])), "is a file"),
        (shell("mkfifo out").outputs(&["out"]), "neither"),
    ] {
        assert_fails(job.failure(&client).await, Code::FailedPrecondition, words);
    }
    let absent = shell("").with(|job| job.command.arguments = strings(&["no-such-tool"]));
    let result = absent.run(&client).await.result.unwrap();
    assert!(result.exit_code == 127 && text(&client, &result.stderr_digest).await.contains("no-such-tool"));
    let most = shell("echo $#").with(|job| job.command.arguments.resize(8000, "x".into()));
    assert_eq!(most.stdout(&client).await, "7996");
}

#[tokio::test]
async fn an_input_is_copied_once_and_goes_with_its_tenant() {
    let mut cluster = Cluster::start(&config("")).await;
    let client = cluster.client(ALPHA).await;
    let tree = |script: &str| shell(script).input("dir/shared", file(noise(1, 100_000)));
    let inode = tree("stat -c %i dir/shared").stdout(&client).await;
    assert_eq!(tree("stat -c %i dir/shared; : again").stdout(&client).await, inode);
    assert_eq!(tree("stat -c %i dir/shared").input("more", file("12345")).stdout(&client).await, inode);
    let staged =
        async |cluster: &Cluster| cluster.process("cell-1").metric("cellgate_execution_staged_bytes", &[]).await;
    crate::support::until("one copy is counted", async || staged(&cluster).await == 100_005.0).await;

    cluster.configure(&[crate::support::cell(1, ""), crate::support::tenant(BETA, "execute = true")]).await;
    cluster.run(&["tenant", "purge", ALPHA, "--yes"]).await.ok();
    crate::support::until("the purge takes the staged inputs", async || staged(&cluster).await == 0.0).await;
    assert_eq!(std::fs::read_dir(cluster.dir().join("cell-1/staged-inputs")).unwrap().count(), 0);
}

#[tokio::test]
#[allow(deprecated)]
async fn a_path_that_is_listed_as_both_file_and_directory_may_be_either() {
    let cluster = Cluster::start(&config("")).await;
    let (client, paths) = (cluster.client(ALPHA).await, strings(&["file", "folder"]));
    let job = shell("touch file; mkdir folder");
    let job = job.with(|job| (job.command.output_files, job.command.output_directories) = (paths.clone(), paths));
    let result = succeeded(&client, job.run(&client).await).await;
    let ([file], [folder]) = (&result.output_files[..], &result.output_directories[..]) else { panic!("{result:?}") };
    assert_eq!([&file.path, &folder.path], ["file", "folder"]);
}
