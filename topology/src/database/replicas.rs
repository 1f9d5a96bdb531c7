//! The table through which replicas hear of one another.

use tonic::Status;

use super::{Access, Database};

/// The latest post of one replica.
pub struct ReplicaRow {
    pub id: String,
    /// A number that changes for as long as the replica lives.
    pub beat: i64,
    pub post: Vec<u8>,
}

impl Database {
    /// Replaces this replica's post, and returns those of the others.
    pub async fn exchange(&self, replica: &str, post: Vec<u8>) -> Result<Vec<ReplicaRow>, Status> {
        let put = sqlx::query(
            "INSERT INTO replicas VALUES ($1, 0, $2) \
             ON CONFLICT (process) DO UPDATE SET beat = replicas.beat + 1, body = excluded.body",
        );
        let others = sqlx::query("SELECT process, beat, body FROM replicas WHERE process <> $1");
        let mut transaction = self.pool.begin(Access::Write).await?;
        transaction.execute(put.bind(replica).bind(post)).await?;
        let rows = transaction.fetch_all(others.bind(replica)).await?;
        transaction.commit().await?;
        Ok(rows.into_iter().map(|(id, beat, post)| ReplicaRow { id, beat, post }).collect())
    }

    pub async fn forget_replica(&self, replica: &str) -> Result<(), Status> {
        Ok(self.write(sqlx::query("DELETE FROM replicas WHERE process = $1").bind(replica)).await?)
    }
}
