//! Tables that change often and that no snapshot carries: metadata, the last use of keys, and what replicas hear.

use cellgate_model::{
    CellId,
    time::{self, Millis},
};
use cellgate_proto::v1::{MetadataEntry, TenantUsage};
use foldhash::HashMap;
use prost::Message;
use tonic::Status;

use super::{Database, timed};

type Query<'q> = sqlx::query::Query<'q, sqlx::Any, sqlx::any::AnyArguments>;

impl Database {
    async fn run(&self, query: Query<'_>) -> Result<(), Status> {
        timed(async { Ok(query.execute(&self.pool).await.map(drop)?) }).await
    }

    pub async fn put_metadata(&self, resource: &str, entry: &MetadataEntry) -> Result<(), Status> {
        let put = sqlx::query(
            "INSERT INTO metadata VALUES ($1, $2, $3) ON CONFLICT (resource_id, cell) DO UPDATE SET value = excluded.value",
        );
        self.run(put.bind(resource).bind(i64::from(entry.cell)).bind(entry.value.to_vec())).await
    }

    pub async fn remove_metadata(&self, resource: &str, cell: CellId) -> Result<(), Status> {
        self.run(
            sqlx::query("DELETE FROM metadata WHERE resource_id = $1 AND cell = $2")
                .bind(resource)
                .bind(i64::from(cell)),
        )
        .await
    }

    pub async fn metadata(&self, resource: &str) -> Result<Vec<MetadataEntry>, Status> {
        let query = sqlx::query_as::<_, (i64, Vec<u8>)>(
            "SELECT cell, value FROM metadata WHERE resource_id = $1 ORDER BY cell",
        );
        let rows = timed(async { Ok(query.bind(resource).fetch_all(&self.pool).await?) }).await?;
        Ok(rows.into_iter().map(|(cell, value)| MetadataEntry { cell: cell as CellId, value: value.into() }).collect())
    }

    /// What cells have published, by tenant and cell.
    pub async fn usage(&self) -> Result<HashMap<(String, CellId), TenantUsage>, Status> {
        let query = sqlx::query_as::<_, (String, i64, Vec<u8>)>(
            "SELECT resource_id, cell, value FROM metadata WHERE resource_id LIKE $1",
        );
        let rows =
            timed(async { Ok(query.bind(format!("{}%", TenantUsage::PREFIX)).fetch_all(&self.pool).await?) }).await?;
        let usage = |(resource, cell, value): (String, i64, Vec<u8>)| {
            Some((
                (resource.strip_prefix(TenantUsage::PREFIX)?.to_owned(), cell as CellId),
                TenantUsage::decode(value.as_slice()).ok()?,
            ))
        };
        Ok(rows.into_iter().filter_map(usage).collect())
    }

    pub async fn record_key_use(&self, ids: &[String]) -> Result<(), Status> {
        timed(async {
            let mut transaction = self.begin_writing().await?;
            for id in ids {
                let note = sqlx::query(
                    "INSERT INTO key_use VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET used_at = excluded.used_at",
                );
                note.bind(id).bind(time::now() as i64).execute(&mut *transaction).await?;
            }
            Ok(transaction.commit().await?)
        })
        .await
    }

    pub async fn key_use(&self) -> Result<HashMap<String, Millis>, Status> {
        let rows = timed(async {
            Ok(sqlx::query_as::<_, (String, i64)>("SELECT id, used_at FROM key_use").fetch_all(&self.pool).await?)
        })
        .await?;
        Ok(rows.into_iter().map(|(id, used_at)| (id, used_at as Millis)).collect())
    }

    /// Posts what this replica hears, and returns each other's post with a number that changes while it lives.
    pub async fn exchange(&self, replica: &str, post: Vec<u8>) -> Result<Vec<(String, i64, Vec<u8>)>, Status> {
        let put = sqlx::query(
            "INSERT INTO replicas VALUES ($1, 0, $2) ON CONFLICT (process) DO UPDATE SET beat = replicas.beat + 1, body = excluded.body",
        );
        self.run(put.bind(replica).bind(post)).await?;
        let others = sqlx::query_as("SELECT process, beat, body FROM replicas WHERE process <> $1").bind(replica);
        timed(async { Ok(others.fetch_all(&self.pool).await?) }).await
    }

    pub async fn forget_replica(&self, replica: &str) -> Result<(), Status> {
        self.run(sqlx::query("DELETE FROM replicas WHERE process = $1").bind(replica)).await
    }
}
