//! What a result may name, and which content comes inside it.

use cellgate_proto::reapi::{action_cache_client::ActionCacheClient, *};
use prost::Message;
use tonic::Code;

use super::start;
use crate::support::*;

const MIB: usize = 1 << 20;

/// With gRPC's default limit on a reply. The streams are named "stdout" and "stderr".
async fn get_inlining(client: &Client, action: &str, wanted: &[&str]) -> ActionResult {
    let request = GetActionResultRequest {
        instance_name: client.instance.clone(),
        action_digest: Some(sha256(action.as_bytes()).to_reapi()),
        inline_stdout: wanted.contains(&"stdout"),
        inline_stderr: wanted.contains(&"stderr"),
        inline_output_files: wanted.iter().map(ToString::to_string).collect(),
        digest_function: 0,
    };
    ActionCacheClient::new(client.connection()).get_action_result(request).await.unwrap().into_inner()
}

fn file(path: &str, content: &[u8]) -> OutputFile {
    OutputFile { path: path.into(), digest: Some(sha256(content).to_reapi()), ..Default::default() }
}

/// Gives the status.
async fn put_over_http(cluster: &Cluster, client: &Client, action: &str, result: &ActionResult) -> u16 {
    let url = cluster.url(&format!("/{}/ac/{}", client.instance, sha256(action.as_bytes()).hash.hex()));
    http().put(url).bearer_auth(&client.key).body(result.encode_to_vec()).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn the_files_that_are_asked_for_come_inside_as_far_as_they_fit() {
    let (_cluster, client) = start().await;
    let contents = [("a.d", text(1, 500)), ("huge", text(2, 4 * MIB)), ("b", text(3, 3 * MIB)), ("c", text(4, MIB))];
    for (_, content) in &contents {
        client.write(content).await.unwrap();
    }
    let output_files = contents.iter().map(|(path, content)| file(path, content)).collect();
    client.put_result("action", &ActionResult { output_files, ..Default::default() }).await.unwrap();
    for (wanted, expected) in [
        (&[][..], &[][..]),
        (&["a.d", "a.d", "absent"], &["a.d"]),
        (&["huge", "c"], &["c"]),
        (&["a.d", "huge", "b", "c"], &["a.d", "b"]),
    ] {
        let result = get_inlining(&client, "action", wanted).await;
        for (output, (path, content)) in result.output_files.iter().zip(&contents) {
            let contents = if expected.contains(path) { content.to_vec() } else { Vec::new() };
            assert!(*output == OutputFile { contents, ..file(path, content) }, "{path} of {wanted:?}");
        }
    }
}

#[tokio::test]
async fn content_that_was_stored_inside_a_result_comes_back_by_digest_unless_it_is_asked_for() {
    let (cluster, client) = start().await;
    let reader = client.with_key(Some(&cluster.key_with(&client.instance, "reader", &["--rights", "read"]).await));
    for (seed, action) in [(10, "over gRPC"), (20, "over HTTP, which stores it as it came")] {
        let (stdout, stderr, small) = (text(seed, 5 * MIB), text(seed + 1, 2 * MIB), text(seed + 2, 50));
        let result = ActionResult {
            output_files: vec![OutputFile { contents: small.to_vec(), ..file("small", &small) }],
            stdout_raw: stdout.to_vec(),
            stderr_raw: stderr.to_vec(),
            ..Default::default()
        };
        if action == "over gRPC" {
            let request = UpdateActionResultRequest {
                instance_name: client.instance.clone(),
                action_digest: Some(sha256(action.as_bytes()).to_reapi()),
                action_result: Some(result),
                ..Default::default()
            };
            ActionCacheClient::new(client.connection()).update_action_result(request).await.unwrap();
        } else {
            client.write(&small).await.unwrap();
            assert_eq!(put_over_http(&cluster, &client, action, &result).await, 200);
        }
        let bare = ActionResult {
            output_files: vec![file("small", &small)],
            stdout_digest: Some(sha256(&stdout).to_reapi()),
            stderr_digest: Some(sha256(&stderr).to_reapi()),
            ..Default::default()
        };
        assert!(get_inlining(&reader, action, &[]).await == bare, "{action}");
        let with_stderr = ActionResult { stderr_raw: stderr.to_vec(), ..bare };
        assert!(get_inlining(&reader, action, &["stdout", "stderr"]).await == with_stderr, "{action}");
        assert_eq!(reader.missing(&[sha256(&stdout), sha256(&stderr), sha256(&small)]).await.unwrap(), 0);
    }
}

#[tokio::test]
#[allow(deprecated)]
async fn a_result_with_an_empty_or_absolute_path_is_refused() {
    let (cluster, client) = start().await;
    let tree = client.write(&Tree { root: Some(Directory::default()), children: Vec::new() }.encode_to_vec()).await;
    let tree_digest = Some(tree.unwrap().to_reapi());
    let with_file = |path| ActionResult { output_files: vec![file(path, b"")], ..Default::default() };
    let with_directory = |path: &str| ActionResult {
        output_directories: vec![OutputDirectory {
            path: path.into(),
            tree_digest: tree_digest.clone(),
            ..Default::default()
        }],
        ..Default::default()
    };
    let link = |path: &str, target: &str| {
        vec![OutputSymlink { path: path.into(), target: target.into(), node_properties: None }]
    };
    for bad in [
        with_file(""),
        with_file("/out"),
        with_directory("/out"),
        ActionResult { output_symlinks: link("", "a"), ..Default::default() },
        ActionResult { output_symlinks: link("a", ""), ..Default::default() },
        ActionResult { output_file_symlinks: link("/a", "b"), ..Default::default() },
        ActionResult { output_directory_symlinks: link("/a", "b"), ..Default::default() },
    ] {
        assert_eq!(code(client.put_result("action", &bad).await), Code::InvalidArgument, "{bad:?}");
        assert_eq!(put_over_http(&cluster, &client, "action", &bad).await, 400, "{bad:?}");
    }
    assert_eq!(code(client.get_result("action").await), Code::NotFound);

    let good =
        ActionResult { output_symlinks: link("a", "/b"), stdout_digest: Some(Digest::default()), ..with_directory("") };
    client.put_result("action", &good).await.unwrap();
    assert_eq!(client.get_result("action").await.unwrap(), good);
}
