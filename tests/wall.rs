//! Who gets which answer.

use serde_json::json;
use tonic::Code;

use crate::support::*;

const A: &str = "spoke-test-a";
const B: &str = "spoke-test-b";

fn both_on_one_cell() -> Vec<String> {
    vec![cell(1, ""), tenant(A, ""), tenant(B, "")]
}

#[tokio::test]
async fn two_tenants_on_one_cell_see_nothing_of_each_other() {
    let cluster = Cluster::start(&both_on_one_cell()).await;
    let (a, b, data) = (cluster.client(A).await, cluster.client(B).await, noise(1, 4096));
    let digest = a.write(&data).await.unwrap();
    assert_eq!(a.read(&digest).await.unwrap(), data);

    assert_eq!(code(b.read(&digest).await), Code::NotFound);
    assert_eq!(b.missing(&[digest]).await.unwrap(), 1);
    let record = cluster.audit_record("cell-1", json!({ "rpc": "Read", "instance_name": B })).await;
    assert_eq!((&record["result"], &record["client_id"]), (&json!("not_found"), &json!("ci")));
    assert_eq!(record["digests"], json!([digest.hash.to_string()]));

    b.write(&data).await.unwrap();
    assert_eq!((a.read(&digest).await.unwrap(), b.read(&digest).await.unwrap()), (data.clone(), data));

    let result = Client::result_of(&[digest]);
    a.put_result("action", &result).await.unwrap();
    assert_eq!(a.get_result("action").await.unwrap(), result);
    let (theirs, unknown) = (b.get_result("action").await.unwrap_err(), b.get_result("nobody's").await.unwrap_err());
    assert_eq!((theirs.code(), theirs.message()), (Code::NotFound, unknown.message()));
}
