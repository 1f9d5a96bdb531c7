//! When each key was last used. It changes too often to be a record.

use cellgate_model::Timestamp;
use foldhash::HashMap;
use tonic::Status;

use super::{Database, timed};

impl Database {
    pub async fn record_key_use(&self, ids: &[String]) -> Result<(), Status> {
        timed(async {
            let mut transaction = self.begin_writing().await?;
            for id in ids {
                let note = sqlx::query(
                    "INSERT INTO key_use VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET used_at = excluded.used_at",
                );
                note.bind(id).bind(Timestamp::now().millis() as i64).execute(&mut *transaction).await?;
            }
            Ok(transaction.commit().await?)
        })
        .await
    }

    pub async fn key_use(&self) -> Result<HashMap<String, Timestamp>, Status> {
        let rows = timed(async {
            Ok(sqlx::query_as::<_, (String, i64)>("SELECT id, used_at FROM key_use").fetch_all(&self.pool).await?)
        })
        .await?;
        Ok(rows.into_iter().map(|(id, used_at)| (id, Timestamp::from_millis(used_at as u64))).collect())
    }
}
