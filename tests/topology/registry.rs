//! Claims, classification, sequences and metadata, as other programs use them.

use cellgate_proto::v1::{
    admin_service_client::AdminServiceClient, claim_service_client::ClaimServiceClient,
    cluster_service_client::ClusterServiceClient, metadata_service_client::MetadataServiceClient,
    sequence_service_client::SequenceServiceClient, *,
};
use serde_json::{Value, json};
use tonic::Code;

use crate::support::*;

pub fn claim(owner: &str, values: &[&str]) -> CreateClaimRequest {
    let pairs = values.iter().map(|value| Pair { bucket: "name".into(), value: value.to_string() }).collect();
    CreateClaimRequest { owner: Some(Owner { bucket: "project".into(), id: owner.into() }), pairs, cell: 0 }
}

fn config() -> Vec<String> {
    let first = cell(1, "session_prefix = \"cell1:\"\nminval = 5\nmaxval = 200000000000");
    vec![first, cell(2, ""), tenant("spoke-aa", "cell = 1\naliases = [\"a/b\"]"), tenant("spoke-bb", "cell = 2")]
}

pub async fn claims_are_all_or_none_and_guarded(mut cluster: Cluster) {
    cluster.start_with(&config()).await;
    let [mut first, mut second] =
        ["cell-1", "cell-2"].map(|name| ClaimServiceClient::new(cluster.channel("topology", name)));
    let odd = "x'); DROP TABLE claims; --";
    for _ in 0..2 {
        first.create_claim(claim("one", &["a", odd])).await.unwrap();
    }
    assert_eq!(code(second.create_claim(claim("two", &["0", "a"])).await), Code::AlreadyExists);
    assert_eq!(code(second.create_claim(claim("one", &["z"])).await), Code::AlreadyExists);
    assert!(cluster.run(&["claim", "owner", "name/0"]).await.failure().contains("no such claim"));
    assert_eq!(
        code(second.create_claim(CreateClaimRequest { cell: 1, ..claim("two", &["z"]) }).await),
        Code::PermissionDenied
    );
    assert_eq!(code(second.create_claim(claim("two", &[&"z".repeat(513)])).await), Code::InvalidArgument);
    let show = async |arguments: &[&str]| {
        serde_json::from_str::<Value>(&cluster.run(&[&["claim"], arguments].concat()).await.ok()).unwrap()
    };
    assert_eq!(
        show(&["get", "project/one"]).await,
        json!({ "owner": "project/one", "cell": 1, "pairs": ["name/a", format!("name/{odd}")] })
    );

    let destroy = DestroyClaimRequest { owner: claim("one", &[]).owner };
    assert_eq!(code(second.destroy_claim(destroy.clone()).await), Code::PermissionDenied);
    for _ in 0..2 {
        first.destroy_claim(destroy.clone()).await.unwrap();
    }
    second.create_claim(claim("two", &["a"])).await.unwrap();
    cluster.run(&["claim", "destroy", "project/two"]).await.ok();

    let key = cluster.key("spoke-aa").await;
    assert!(
        cluster
            .run(&["claim", "create", "project/x", "route/a/b", "--cell", "2"])
            .await
            .failure()
            .contains("topology's own")
    );
    cluster.run(&["tenant", "move", "spoke-aa", "2"]).await.ok();
    let pairs =
        [format!("key/{}", &key[4..20]), "login/ci@spoke-aa".into(), "route/a/b".into(), "route/spoke-aa".into()];
    assert_eq!(
        show(&["get", "tenant/spoke-aa"]).await,
        json!({ "owner": "tenant/spoke-aa", "cell": 2, "pairs": pairs })
    );
    assert_eq!(show(&["owner", &pairs[0]]).await["cell"], 2);
}

pub async fn a_retried_registration_is_told_the_same_ids(mut cluster: Cluster) {
    cluster.write_config(&config());
    cluster.up("topology").await;
    cluster.run(&["cert", "issue", "cell-1"]).await.ok();
    let register = async |name: &str| {
        let request =
            RegisterRequest { cell: 1, process: name.into(), data_folder: name.into(), started_at: 1, inventory: None };
        let answer = ClusterServiceClient::new(cluster.channel("topology", "cell-1")).register(request).await;
        answer.ok().map(|answer| answer.into_inner().used_ids)
    };
    assert_eq!(register("lost").await, Some(Vec::new()));
    let skipped = eventually("a new folder may replace the lost one", async || register("new").await).await;
    assert_eq!(skipped[0].minval, 5);
    assert_eq!(register("new").await, Some(skipped));
}

pub async fn classify_sequences_metadata_and_roles(mut cluster: Cluster) {
    cluster.start_with(&config()).await;
    cluster.key("spoke-bb").await;
    for (kind, value, expected) in [
        ("route", "a/b", 1),
        ("login", "ci@spoke-bb", 2),
        ("session-prefix", "cell1:77", 1),
        ("session-prefix", "200000000001", 2),
    ] {
        let answer: Value =
            serde_json::from_str(&cluster.run(&["classify", "--json", "--type", kind, value]).await.ok()).unwrap();
        assert_eq!(answer["cell"], expected, "{value}");
    }
    assert!(cluster.run(&["classify", "--type", "login", "nobody@spoke-bb"]).await.failure().contains("no cell owns"));
    let rest = async |identity: Option<&str>| {
        let mut curl = std::process::Command::new(tools::program("curl"));
        curl.current_dir(cluster.dir().join("pki"))
            .args(["-sS", "--fail", "--noproxy", "*", "--cacert", "ca.crt"])
            .args(identity.iter().flat_map(|file| ["--cert", file]));
        curl.arg(format!("https://{}/v1/classify?type=route&value=a%2Fb", cluster.address("topology")));
        run(curl).await
    };
    assert_eq!(serde_json::from_str::<Value>(&rest(Some("router.pem")).await.ok()).unwrap()["tenant"], "spoke-aa");
    assert!(rest(Some("cell-2.pem")).await.failure().contains("404") && !rest(None).await.succeeded);

    let as_role = |name| cluster.channel("topology", name);
    let ranges = async |name, cell| {
        SequenceServiceClient::new(as_role(name)).get_cell_sequence_info(GetCellSequenceInfoRequest { cell }).await
    };
    assert_eq!(ranges("cell-1", 0).await.unwrap().into_inner().ranges, [Range { minval: 5, maxval: 200_000_000_000 }]);
    assert_eq!(ranges("admin", 2).await.unwrap().into_inner().ranges[0].minval, 200_000_000_001);
    assert_eq!(code(ranges("cell-1", 2).await), Code::PermissionDenied);

    let put = async |name, resource: &str, cell, value: &'static str| {
        let request = CreateMetadataRequest {
            resource_id: resource.into(),
            entry: Some(MetadataEntry { cell, value: value.into() }),
        };
        code(MetadataServiceClient::new(as_role(name)).create_metadata(request).await)
    };
    assert_eq!(
        [put("cell-1", "r", 0, "old").await, put("cell-2", "r", 0, "global").await, put("cell-1", "r", 1, "own").await],
        [Code::Ok; 3]
    );
    assert_eq!(
        [
            put("cell-2", "r", 1, "x").await,
            put("router", "r", 0, "x").await,
            put("cell-2", "usage/spoke-aa", 2, "").await
        ],
        [Code::PermissionDenied; 3]
    );
    let mut metadata = MetadataServiceClient::new(as_role("cell-2"));
    assert_eq!(
        code(metadata.destroy_metadata(DestroyMetadataRequest { resource_id: "r".into(), cell: 1 }).await),
        Code::PermissionDenied
    );
    for expected in [&["global", "own"][..], &["own"]] {
        let entries =
            metadata.get_metadata(GetMetadataRequest { resource_id: "r".into() }).await.unwrap().into_inner().entries;
        assert_eq!(entries.iter().map(|entry| &entry.value).collect::<Vec<_>>(), expected);
        metadata.destroy_metadata(DestroyMetadataRequest { resource_id: "r".into(), cell: 0 }).await.unwrap();
    }

    for name in ["router", "cell-1"] {
        assert_eq!(code(AdminServiceClient::new(as_role(name)).list_keys(Empty {}).await), Code::PermissionDenied);
        let as_other = RegisterRequest { cell: 2, ..Default::default() };
        assert_eq!(code(ClusterServiceClient::new(as_role(name)).register(as_other).await), Code::PermissionDenied);
    }
}
