//! A real Kubernetes API server on loopback. It validates and admits objects, but no kubelet runs them.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use rcgen::KeyPair;
use serde_json::json;

use super::source;
use crate::support::{Output, Process, TestCa, free_port, run, tools};

/// A program of Kubernetes, etcd or Helm.
pub fn program(name: &str) -> PathBuf {
    tools::installed(&format!("kubernetes/bin/{name}"))
}

/// Helm, with no settings but those in `home`.
pub fn helm(home: &Path, arguments: &[&str]) -> Command {
    client(program("helm"), home, arguments)
}

fn client(program: PathBuf, home: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments).current_dir(source("")).env_clear();
    command.env("HOME", home).env("KUBECONFIG", home.join("kubeconfig"));
    command
}

pub struct ApiServer {
    _processes: [Process; 2],
    home: PathBuf,
}

impl ApiServer {
    pub async fn start(home: &Path) -> Self {
        let [store_port, peer_port, port] = [(); 3].map(|()| free_port());
        let [store, peer] = [store_port, peer_port].map(|port| format!("http://127.0.0.1:{port}"));
        let mut etcd = Command::new(program("etcd"));
        etcd.args(["--data-dir=etcd", "--listen-client-urls", &store, "--advertise-client-urls", &store]);
        etcd.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        etcd.arg(format!("--initial-cluster=default={peer}")).current_dir(home).env_clear();
        let mut etcd = Process::spawn(etcd, &home.join("etcd.log"), 0);
        etcd.until_listening(store_port).await;

        let ca = TestCa::new(home, "kubernetes");
        let (certificate, key) = ca.issue("kubernetes");
        let accounts = KeyPair::generate().unwrap();
        let token = cellgate_net::random::id();
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": {"server": format!("https://127.0.0.1:{port}"), "certificate-authority": ca.path}}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        });
        for (file, content) in [
            ("tls.crt", certificate),
            ("tls.key", key),
            ("accounts.key", accounts.serialize_pem()),
            ("accounts.pub", accounts.public_key_pem()),
            ("tokens.csv", format!("{token},test,test,system:masters\n")),
            ("kubeconfig", kubeconfig.to_string()),
        ] {
            fs::write(home.join(file), content).unwrap();
        }
        let mut api = Command::new(program("kube-apiserver"));
        api.args([format!("--etcd-servers={store}"), format!("--secure-port={port}")]).current_dir(home).env_clear();
        api.args([
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=192.0.2.0/24",
            "--tls-cert-file=tls.crt",
            "--tls-private-key-file=tls.key",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=test",
            "--service-account-key-file=accounts.pub",
            "--service-account-signing-key-file=accounts.key",
        ]);
        let mut api = Process::spawn(api, &home.join("kube-apiserver.log"), 0);
        api.until_listening(port).await;
        let ask = || client(tools::installed("kubectl/bin/kubectl"), home, &["get", "--raw", "/readyz"]);
        api.until("the API server is ready", async |_| run(ask()).await.succeeded).await;
        Self { _processes: [api, etcd], home: home.into() }
    }

    pub async fn kubectl(&self, arguments: &[&str]) -> Output {
        run(client(tools::installed("kubectl/bin/kubectl"), &self.home, arguments)).await
    }

    pub async fn helm(&self, arguments: &[&str]) -> Output {
        run(helm(&self.home, arguments)).await
    }
}
