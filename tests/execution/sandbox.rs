//! What an action can reach and use up. Every target is a file or a server of the test's own.

use std::{fs, net::TcpListener, os::unix::fs::PermissionsExt};

use tonic::Code;

use super::rig::*;
use crate::support::{Cluster, Process, free_port, sha256, tools, until};

#[tokio::test]
async fn no_process_outlives_its_action() {
    let mut cluster = Cluster::start(&config("")).await;
    let (client, sleeper) = (cluster.client(ALPHA).await, Sleeper::new());
    assert_eq!(shell(&format!("{}; echo left", sleeper.detached())).stdout(&client).await, "left");
    assert_eq!(sleeper.count(), 0);

    let endless = shell(&format!("{}; echo began; wait", sleeper.detached()));
    let timed = endless.clone().timeout(3);
    let response = timed.run(&client).await;
    assert_eq!(sleeper.count(), 0);
    assert_fails(status_of(&response), Code::DeadlineExceeded, "timeout of 3s");
    assert_eq!(text(&client, &response.result.unwrap().stdout_digest).await, "began");
    assert_eq!(timed.cached(&client).await, None);

    let _watch = endless.start(&client).await.unwrap();
    until("the action runs", async || sleeper.count() == 2).await;
    cluster.kill("cell-1");
    until("it dies with its cell", async || sleeper.count() == 0).await;
}

#[tokio::test]
async fn an_action_reaches_only_its_own_files() {
    let (gate, outside) = (Gate::new(), Gate::new());
    let _inherited_by_the_cell = rustix::io::dup(fs::File::open(outside.path()).unwrap()).unwrap();
    let cluster = Cluster::start(&config(&gate.pool("slots = 2"))).await;
    let (client, tools, outside) = (cluster.client(ALPHA).await, gate.path().display(), outside.path());
    fs::write(outside.join("secret"), "host only").unwrap();
    let stored = |script: &str| shell(script).input("dir/in", file("stored"));

    let change = "chmod 777 dir/in; echo changed >> dir/in; touch mine /tmp/mine /dev/shm/mine";
    let neighbour = stored(&format!("{change}; {}", gate.then("cat dir/in; rm -r dir; mkdir dir")));
    let neighbour = neighbour.start(&client).await.unwrap().executing().await;
    let look = format!(
        "for path in {} {} mine /tmp/mine /dev/shm/mine; do test ! -e $path; done
         if touch {tools}/new || touch /new || touch /dev/new || touch /etc/new; then exit 1; fi
         grep -q 'CapEff:.0000000000000000' /proc/self/status; test -z \"$CELLGATE_DIR\"
         echo $(id -un) /proc/[0-9]* $(ls /proc/self/fd) $(stat -c %a dir/in) $(awk 1 dir/in)",
        cluster.dir().display(),
        outside.display()
    );
    // The fourth descriptor is that of ls on the folder.
    assert_eq!(stored(&look).stdout(&client).await, "build /proc/1 /proc/2 0 1 2 3 644 stored");
    gate.open();
    let changed = succeeded(&client, neighbour.end().await.unwrap()).await;
    assert_eq!(text(&client, &changed.stdout_digest).await, "storedchanged");
    assert_eq!(stored("cat dir/in").stdout(&client).await, "stored");

    let link = |name: &str| format!("ln -s {} {name}", outside.display());
    let linked = shell(&format!("mkdir tree; {}; {}", link("out"), link("tree/in"))).outputs(&["out", "tree"]);
    let result = succeeded(&client, linked.run(&client).await).await;
    assert_eq!(result.output_symlinks[0].target, outside.to_str().unwrap());
    let through = shell(&format!("rmdir out; {}", link("out"))).outputs(&["out/secret"]);
    assert_fails(through.failure(&client).await, Code::FailedPrecondition, "symlink");
    assert_eq!(client.missing(&[sha256(b"host only")]).await.unwrap(), 1);

    let input_link = shell("true").input("out", Input::Symlink(outside.display().to_string()));
    assert_fails(input_link.outputs(&["out/made/file"]).failure(&client).await, Code::InvalidArgument, "symlink");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 1);
}

#[tokio::test]
async fn the_network_is_there_only_if_the_pool_allows() {
    let pools = pool("closed", "") + &pool("open", "network = true\nproperties = { network = \"on\" }");
    let cluster = Cluster::start(&config(&pools)).await;
    let (client, server) = (cluster.client(ALPHA).await, TcpListener::bind("127.0.0.1:0").unwrap());
    let port = server.local_addr().unwrap().port();
    let job = shell(&format!("bash -c ': > /dev/tcp/127.0.0.1/{port}' && echo reached || echo refused"));
    assert_eq!(job.stdout(&client).await, "refused");
    assert_eq!(job.on("network", "on").stdout(&client).await, "reached");
}

#[tokio::test]
async fn memory_processes_and_output_are_limited() {
    let limits = "memory_gib = 0.0625\nprocesses = 10\noutput_gib = 0.0078125";
    let cluster = Cluster::start(&config(&pool("small", limits))).await;
    let client = cluster.client(ALPHA).await;
    // Each holds 40 MB until its output is read, which never happens.
    let hold = "dd if=/dev/zero bs=40M count=1 2>/dev/null | sleep";
    assert_eq!(shell(&format!("{hold} 0.5; echo fits")).stdout(&client).await, "fits");
    let both = shell(&format!("{hold} 50 & {hold} 50"));
    assert_fails(both.failure(&client).await, Code::ResourceExhausted, "memory_gib");

    let source = cluster.scratch().join("headless.c");
    let program = "#include <pthread.h>\n#include <stdlib.h>\n#include <string.h>\n#include <unistd.h>\n\
        void *hold(void *first) { pthread_join((pthread_t)first, 0); void *all = memset(malloc(99e6), 1, 99e6); sleep(50); return all; }\n\
        int main() { pthread_t other; pthread_create(&other, 0, hold, (void *)pthread_self()); pthread_exit(0); }";
    fs::write(&source, program).unwrap();
    let mut compile = std::process::Command::new(crate::support::tools::program("gcc"));
    compile.arg(&source).current_dir(cluster.scratch());
    crate::support::run(compile).await.ok();
    let headless =
        shell("chmod +x a.out; ./a.out").input("a.out", file(fs::read(cluster.scratch().join("a.out")).unwrap()));
    assert_fails(headless.failure(&client).await, Code::ResourceExhausted, "memory_gib");

    let forks = shell("for n in $(seq 30); do sleep 50 & echo $n; done").run(&client).await.result.unwrap();
    assert!(forks.exit_code != 0 && text(&client, &forks.stdout_digest).await.ends_with("8\n9"));

    let write = "head -c 20M /dev/zero";
    for script in
        [format!("{write} > out || true"), format!("{write} > /tmp/a"), write.into(), "truncate -s 1T out".into()]
    {
        let job = shell(&script).outputs(&["out"]);
        assert_fails(job.failure(&client).await, Code::ResourceExhausted, "output_gib");
        assert_eq!(job.cached(&client).await, None);
    }
}

#[tokio::test]
async fn a_pool_without_a_working_sandbox_refuses_to_start() {
    let (mut cluster, programs) = (Cluster::new().await, Gate::new());
    cluster.environment.push(("PATH".into(), programs.path().display().to_string()));
    let leaky = pool("leaky", &format!("tool_dirs = [{:?}]\nproperties = {{ pool = \"leaky\" }}", cluster.scratch()));
    cluster.start_with(&config(&(pool("usual", "") + &leaky))).await;
    let (client, install) = (cluster.client(ALPHA).await, "apt-get install bubblewrap");
    assert_fails(shell("true").failure(&client).await, Code::FailedPrecondition, install);
    assert_fails(
        shell("true").on("pool", "leaky").failure(&client).await,
        Code::FailedPrecondition,
        "cell's own files",
    );
    assert!(cluster.process("cell-1").log().contains(install));
    let readiness = async |cluster: &Cluster| {
        let metric = |pool| cluster.process("cell-1").metric("cellgate_execution_pool_ready", pool);
        [metric(&["usual"]).await, metric(&["leaky"]).await]
    };
    assert_eq!(readiness(&cluster).await, [0.0, 0.0]);
    cluster.configure(&config(&pool("usual", ""))).await;
    until("the pool that has gone raises no alert", async || readiness(&cluster).await == [0.0, 1.0]).await;

    let broken = programs.path().join("bwrap");
    fs::write(&broken, "#!/bin/sh\necho 'bwrap: No permissions to create new namespace' >&2; exit 1").unwrap();
    fs::set_permissions(broken, fs::Permissions::from_mode(0o755)).unwrap();
    let dev = ["dev", "--execute", "--dir", "dev", "--listen", "127.0.0.1:0", "--ops-listen", "127.0.0.1:0"];
    let words = cluster.run(&dev).await.failure();
    assert!(words.contains(install) && words.contains("No permissions"), "{words}");
}

#[tokio::test]
async fn dev_executes_when_asked() {
    let (cluster, listen) = (Cluster::new().await, format!("127.0.0.1:{}", free_port()));
    let dev =
        cluster.command(&["dev", "--execute", "--dir", "dev", "--listen", &listen, "--ops-listen", "127.0.0.1:0"]);
    let mut dev = Process::spawn(dev, &cluster.scratch().join("dev.log"), 0);
    dev.until("it prints its lines", async |dev| dev.log().contains("--remote_executor=")).await;
    let log = dev.log();
    let tenant = log.split_once("--remote_instance_name=").unwrap().1.lines().next().unwrap();
    let key = fs::read_to_string(cluster.scratch().join("dev/dev.key")).unwrap();
    let client = crate::support::Client::new(&listen, tenant, Some(key.trim()));
    assert_eq!(shell("echo hello").stdout(&client).await, "hello");
}

#[tokio::test]
async fn a_tool_that_links_its_settings_into_etc_works() {
    tools::program("java");
    let cluster = Cluster::start(&config("")).await;
    let job = shell("java -version; keytool -list -cacerts -storepass changeit | head -1; test ! -e /etc/ssl/private");
    assert!(job.stdout(&cluster.client(ALPHA).await).await.starts_with("Keystore type"));
}
