# shellcheck shell=bash
# A wrong clock for one process, and a pooler in front of PostgreSQL.
debian libfaketime pgbouncer
