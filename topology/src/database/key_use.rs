//! When each key was last used. It changes too often to be a record.

use cellgate_model::Timestamp;
use foldhash::HashMap;
use tonic::Status;

use super::{Access, Database};

impl Database {
    pub async fn record_key_use(&self, ids: &[String]) -> Result<(), Status> {
        let mut transaction = self.pool.begin(Access::Write).await?;
        for id in ids {
            let note = sqlx::query(
                "INSERT INTO key_use VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET used_at = excluded.used_at",
            );
            transaction.execute(note.bind(id).bind(Timestamp::now().millis() as i64)).await?;
        }
        Ok(transaction.commit().await?)
    }

    pub async fn key_use(&self) -> Result<HashMap<String, Timestamp>, Status> {
        let rows: Vec<(String, i64)> = self.read(sqlx::query("SELECT id, used_at FROM key_use")).await?;
        Ok(rows.into_iter().map(|(id, used_at)| (id, Timestamp::from_millis(used_at as u64))).collect())
    }
}
