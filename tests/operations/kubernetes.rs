//! deploy/kubernetes

use std::fs;

use base64::{Engine, engine::general_purpose::STANDARD};
use cellgate_net::shutdown::DRAIN;
use serde_json::{Value, json};

use super::{
    checker,
    compose::of_image,
    items,
    lab::{Container, Lab, SWITCH},
    manual_blocks, read, string, succeeds, yaml,
};
use crate::support::{TestCa, tools};

/// Kubernetes objects.
pub struct Manifests(Vec<Value>);

impl Manifests {
    pub fn parse(text: &str) -> Self {
        Self(text.trim_start_matches("---\n").split("\n---\n").map(yaml).collect())
    }

    /// Adds the Secret `tls`, and gives the CA of its certificate.
    pub fn add_tls_secret(&mut self, lab: &Lab) -> TestCa {
        let ca = lab.issue_certificate("tls");
        let encoded = |name| STANDARD.encode(fs::read(lab.folder("tls").join(name)).unwrap());
        let data = json!({"tls.crt": encoded("tls.crt"), "tls.key": encoded("tls.key")});
        self.0.push(json!({"kind": "Secret", "metadata": {"name": "tls"}, "data": data}));
        ca
    }

    /// As the manual makes them.
    async fn render(lab: &Lab) -> Self {
        let folder = lab.folder("manifests");
        let path = folder.to_str().unwrap();
        succeeds("sh", &["-c", "cp deploy/kubernetes/*.*ml \"$0\"", path]).await;
        let shell =
            Container { mounts: vec![("/var/lib/cellgate".into(), folder.clone(), true)], ..Container::default() };
        lab.run(SWITCH, &shell.with_command(&["sh", "-ec", &manual_blocks("Kubernetes")[0]])).await.ok();
        let text = succeeds(tools::installed("kubectl/bin/kubectl"), &["kustomize", path]).await;
        let rendered = lab.file("rendered.yaml", &text);
        let report = succeeds(checker("kubernetes-validate"), &["--strict", rendered.to_str().unwrap()]).await;
        let manifests = Self::parse(&text);
        // It passes over a kind that it does not know.
        assert_eq!(report.lines().filter(|line| line.starts_with("INFO")).count(), manifests.0.len(), "{report}");
        manifests
    }

    pub fn get(&self, kind: &str, name: &str) -> &Value {
        let is_it = |object: &&Value| object["kind"] == kind && object["metadata"]["name"] == name;
        self.0.iter().find(is_it).unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    fn data(&self, kind: &str, name: &Value) -> Vec<(String, Vec<u8>)> {
        let decode =
            |text: &str| if kind == "Secret" { STANDARD.decode(text.replace('\n', "")).unwrap() } else { text.into() };
        let data = self.get(kind, string(name))["data"].as_object().unwrap();
        data.iter().map(|(key, value)| (key.clone(), decode(string(value)))).collect()
    }

    /// What a kubelet would make of a pod's template.
    pub fn container(&self, lab: &Lab, pod: &str, template: &Value) -> Container {
        let (spec, mut container) = (&template["spec"]["containers"][0], Container::default());
        for volume in items(&template["spec"]["volumes"]) {
            let files = match (volume.get("secret"), volume.get("configMap")) {
                (Some(secret), _) => self.data("Secret", &secret["secretName"]),
                (_, Some(map)) => self.data("ConfigMap", &map["name"]),
                _ => Vec::new(),
            };
            let chosen = &volume["secret"]["items"];
            for (key, content) in
                files.iter().filter(|(key, _)| chosen.is_null() || items(chosen).any(|item| item["key"] == **key))
            {
                lab.file(&format!("{pod}/{}/{key}", string(&volume["name"])), content);
            }
        }
        for (name, value) in items(&spec["envFrom"]).flat_map(|from| self.data("Secret", &from["secretRef"]["name"])) {
            container.environment.insert(name, String::from_utf8(value).unwrap());
        }
        for variable in items(&spec["env"]) {
            let is_name = variable["valueFrom"]["fieldRef"]["fieldPath"] == "metadata.name";
            let value = if is_name { pod } else { string(&variable["value"]) };
            container.environment.insert(string(&variable["name"]).into(), value.into());
        }
        let expand = |text: &Value| {
            let variables = container.environment.iter();
            variables.fold(string(text).to_owned(), |text, (name, value)| text.replace(&format!("$({name})"), value))
        };
        for mount in items(&spec["volumeMounts"]) {
            let mut outside = lab.folder(&format!("{pod}/{}", string(&mount["name"])));
            outside.extend(mount.get("subPath").or(mount.get("subPathExpr")).map(expand));
            container.mounts.push((string(&mount["mountPath"]).into(), outside, mount["readOnly"] != true));
        }
        let entrypoint = spec.get("command").cloned().unwrap_or_else(|| of_image("ENTRYPOINT"));
        container.command = items(&entrypoint).chain(items(&spec["args"])).map(expand).collect();
        container
    }
}

#[tokio::test]
async fn the_manifests_are_valid_and_their_containers_serve_and_back_up() {
    // Each host stands for a pod, and for the Service of the same name.
    let mut lab = Lab::new(&["postgres", "topology", "router", "cell-1", "cell-2", "backup", "router-tls"]).await;
    lab.start_postgres("cellgate", "PASSWORD");
    let mut manifests = Manifests::render(&lab).await;
    let ca = manifests.add_tls_secret(&lab);
    let with_tls = Manifests::parse(&read("deploy/kubernetes/router-tls.yaml"));
    let with_tls = &with_tls.get("Deployment", "router")["spec"]["template"];
    lab.start("router-tls", &manifests.container(&lab, "router-tls", with_tls));
    let pods = [
        ("topology", manifests.get("Deployment", "topology")),
        ("router", manifests.get("Deployment", "router")),
        ("cell-1", manifests.get("StatefulSet", "cell")),
        ("cell-2", manifests.get("StatefulSet", "cell")),
    ]
    .map(|(pod, workload)| (pod, &workload["spec"]["template"]));
    for (pod, template) in pods {
        lab.start(pod, &manifests.container(&lab, pod, template));
    }

    for (pod, template) in pods {
        let (spec, service) = (&template["spec"]["containers"][0], &manifests.get("Service", pod)["spec"]);
        let port = |name: &Value| &items(&spec["ports"]).find(|port| port["name"] == *name).unwrap()["containerPort"];
        for probe in ["livenessProbe", "readinessProbe"].map(|probe| &spec[probe]["httpGet"]) {
            lab.until_answers(&format!("{pod}:{}{}", port(&probe["port"]), string(&probe["path"]))).await;
        }
        assert_eq!(port(&service["ports"][0]["targetPort"]), &service["ports"][0]["port"]);
        let by_name = json!({"statefulset.kubernetes.io/pod-name": pod});
        assert!([&template["metadata"]["labels"], &by_name].contains(&&service["selector"]));
        let pause =
            spec["lifecycle"]["preStop"]["exec"]["command"][1].as_str().map_or(0, |seconds| seconds.parse().unwrap());
        assert!(template["spec"]["terminationGracePeriodSeconds"].as_u64().unwrap() > pause + DRAIN.as_secs());
    }
    let admin = manifests.container(&lab, "topology", pods[0].1);
    lab.assert_serves("router", "topology", &admin).await;
    lab.assert_serves_with_tls("router-tls", "topology", &admin, &ca).await;

    let job = &manifests.get("CronJob", "backup")["spec"]["jobTemplate"]["spec"]["template"];
    let job = manifests.container(&lab, "backup", job);
    lab.assert_backs_up(&lab.folder("backup/backups"), async || drop(lab.run("backup", &job).await.ok())).await;
    let key = |folder: &str| fs::read(lab.folder(folder).join("secrets/master.key")).unwrap();
    assert_eq!(key("restored"), key("manifests/cluster"));
}
