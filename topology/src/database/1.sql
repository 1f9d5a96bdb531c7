CREATE TABLE head (lineage TEXT NOT NULL, version BIGINT NOT NULL);

CREATE TABLE records (name TEXT PRIMARY KEY, version BIGINT NOT NULL, removed BIGINT NOT NULL, body BYTEA NOT NULL);
CREATE INDEX records_by_version ON records (version);

CREATE TABLE claim_owners (bucket TEXT NOT NULL, id TEXT NOT NULL, cell BIGINT NOT NULL, PRIMARY KEY (bucket, id));

CREATE TABLE claims (
    bucket TEXT NOT NULL,
    value TEXT NOT NULL,
    owner_bucket TEXT NOT NULL,
    owner_id TEXT NOT NULL,
    PRIMARY KEY (bucket, value)
);
CREATE INDEX claims_by_owner ON claims (owner_bucket, owner_id);

CREATE TABLE metadata (resource_id TEXT NOT NULL, cell BIGINT NOT NULL, value BYTEA NOT NULL, PRIMARY KEY (resource_id, cell));

CREATE TABLE key_use (id TEXT PRIMARY KEY, used_at BIGINT NOT NULL);

CREATE TABLE replicas (process TEXT PRIMARY KEY, beat BIGINT NOT NULL, body BYTEA NOT NULL)
