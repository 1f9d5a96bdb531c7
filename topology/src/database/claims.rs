//! The claims of other programs. The primary keys are what makes a pair unique, across replicas too.

use cellgate_model::CellId;
use cellgate_proto::v1::{Claim, Owner, Pair};
use tonic::Status;

use super::{Access, Database, DatabaseError, transaction::Transaction};

/// Of one owner.
pub const MAX_PAIRS: i64 = 1000;

/// Locks an owner's row, so that calls about one owner take turns, and says whose it is.
async fn lock_owner(transaction: &mut Transaction<'_>, owner: &Owner) -> Result<Option<i64>, DatabaseError> {
    let lock = sqlx::query("UPDATE claim_owners SET cell = cell WHERE bucket = $1 AND id = $2 RETURNING cell");
    let mut rows = transaction.fetch_all(lock.bind(&owner.bucket).bind(&owner.id)).await?;
    Ok(rows.pop().map(|(cell,)| cell))
}

impl Database {
    pub async fn create_claim(&self, owner: &Owner, cell: CellId, pairs: &[Pair]) -> Result<(), Status> {
        // In one order, so that two racing claims cannot each wait for the other.
        let mut pairs: Vec<_> = pairs.iter().map(|pair| (&pair.bucket, &pair.value)).collect();
        pairs.sort();
        let cell = i64::from(cell.get());
        let mut transaction = self.pool.begin(Access::Write).await?;
        let add = sqlx::query(
            "INSERT INTO claim_owners VALUES ($1, $2, $3) \
             ON CONFLICT (bucket, id) DO UPDATE SET cell = claim_owners.cell RETURNING cell",
        );
        let (home,): (i64,) = transaction.fetch_one(add.bind(&owner.bucket).bind(&owner.id).bind(cell)).await?;
        if home != cell {
            return Err(Status::already_exists(format!("the owner {}/{} is on another cell", owner.bucket, owner.id)));
        }
        for (bucket, value) in pairs {
            let claim = sqlx::query(
                "INSERT INTO claims VALUES ($1, $2, $3, $4) \
                 ON CONFLICT (bucket, value) DO UPDATE SET owner_id = claims.owner_id RETURNING owner_bucket, owner_id",
            );
            let claim = claim.bind(bucket).bind(value).bind(&owner.bucket).bind(&owner.id);
            let holder: (String, String) = transaction.fetch_one(claim).await?;
            if (&holder.0, &holder.1) != (&owner.bucket, &owner.id) {
                return Err(Status::already_exists(format!("{bucket}/{value} is claimed by another owner")));
            }
        }
        let count = sqlx::query("SELECT COUNT(*) FROM claims WHERE owner_bucket = $1 AND owner_id = $2");
        let (count,): (i64,) = transaction.fetch_one(count.bind(&owner.bucket).bind(&owner.id)).await?;
        if count > MAX_PAIRS {
            return Err(Status::resource_exhausted(format!("an owner may hold {MAX_PAIRS} pairs at most")));
        }
        Ok(transaction.commit().await?)
    }

    async fn find_claim(&self, sql: &'static str, bucket: &str, name: &str) -> Result<Option<Claim>, Status> {
        let query = sqlx::query(sql).bind(bucket).bind(name);
        let rows: Vec<(String, String, i64, String, String)> = self.read(query).await?;
        Ok(rows.first().cloned().map(|(bucket, id, cell, ..)| Claim {
            owner: Some(Owner { bucket, id }),
            cell: cell as u32,
            pairs: rows.into_iter().map(|(.., bucket, value)| Pair { bucket, value }).collect(),
        }))
    }

    pub async fn claim_of_owner(&self, owner: &Owner) -> Result<Option<Claim>, Status> {
        let sql = "SELECT o.bucket, o.id, o.cell, c.bucket, c.value FROM claim_owners o \
                   JOIN claims c ON c.owner_bucket = o.bucket AND c.owner_id = o.id WHERE o.bucket = $1 AND o.id = $2 ORDER BY 4, 5";
        self.find_claim(sql, &owner.bucket, &owner.id).await
    }

    pub async fn claim_of_pair(&self, pair: &Pair) -> Result<Option<Claim>, Status> {
        let sql = "SELECT o.bucket, o.id, o.cell, c.bucket, c.value FROM claims c \
                   JOIN claim_owners o ON c.owner_bucket = o.bucket AND c.owner_id = o.id WHERE c.bucket = $1 AND c.value = $2";
        self.find_claim(sql, &pair.bucket, &pair.value).await
    }

    /// With `only_of`, a claim of any other cell is refused.
    pub async fn destroy_claim(&self, owner: &Owner, only_of: Option<CellId>) -> Result<(), Status> {
        let mut transaction = self.pool.begin(Access::Write).await?;
        match (lock_owner(&mut transaction, owner).await?, only_of) {
            (None, _) => return Ok(()),
            (Some(holder), Some(caller)) if holder != i64::from(caller.get()) => {
                return Err(Status::permission_denied("only the owning cell or an admin may destroy a claim"));
            }
            _ => {}
        }
        for sql in [
            "DELETE FROM claims WHERE owner_bucket = $1 AND owner_id = $2",
            "DELETE FROM claim_owners WHERE bucket = $1 AND id = $2",
        ] {
            transaction.execute(sqlx::query(sql).bind(&owner.bucket).bind(&owner.id)).await?;
        }
        Ok(transaction.commit().await?)
    }
}
