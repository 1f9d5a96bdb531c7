//! The table of metadata, which also holds the usage that cells publish.

use cellgate_model::{CellId, TenantName};
use cellgate_proto::v1::{MetadataEntry, TenantUsage};
use foldhash::HashMap;
use prost::Message;
use tonic::Status;

use super::Database;
use crate::reports::UsageTable;

impl Database {
    pub async fn put_metadata(&self, resource: &str, entry: &MetadataEntry) -> Result<(), Status> {
        let put = sqlx::query(
            "INSERT INTO metadata VALUES ($1, $2, $3) ON CONFLICT (resource_id, cell) DO UPDATE SET value = excluded.value",
        );
        Ok(self.write(put.bind(resource).bind(i64::from(entry.cell)).bind(entry.value.to_vec())).await?)
    }

    pub async fn remove_metadata(&self, resource: &str, cell: u32) -> Result<(), Status> {
        let remove = sqlx::query("DELETE FROM metadata WHERE resource_id = $1 AND cell = $2");
        Ok(self.write(remove.bind(resource).bind(i64::from(cell))).await?)
    }

    pub async fn metadata(&self, resource: &str) -> Result<Vec<MetadataEntry>, Status> {
        let query = sqlx::query("SELECT cell, value FROM metadata WHERE resource_id = $1 ORDER BY cell");
        let rows: Vec<(i64, Vec<u8>)> = self.read(query.bind(resource)).await?;
        Ok(rows.into_iter().map(|(cell, value)| MetadataEntry { cell: cell as u32, value: value.into() }).collect())
    }

    /// What cells have published, by tenant and cell.
    pub async fn usage(&self) -> Result<UsageTable, Status> {
        self.usage_as().await
    }

    /// The same, for a reader that wants other figures of it.
    pub async fn usage_as<T: From<TenantUsage>>(&self) -> Result<HashMap<(TenantName, CellId), T>, Status> {
        let query = sqlx::query("SELECT resource_id, cell, value FROM metadata WHERE resource_id LIKE $1");
        let rows = self.read(query.bind(format!("{}%", TenantUsage::PREFIX))).await?;
        let usage = |(resource, cell, value): (String, i64, Vec<u8>)| {
            let tenant = resource.strip_prefix(TenantUsage::PREFIX)?.parse().ok()?;
            let cell = CellId::new(cell as u32)?;
            let usage = TenantUsage::decode(value.as_slice()).ok()?;
            Some(((tenant, cell), usage.into()))
        };
        Ok(rows.into_iter().filter_map(usage).collect())
    }
}
