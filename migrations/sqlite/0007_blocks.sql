-- The PostgreSQL migration of the same name explains the tables.

CREATE TABLE blocks (
    identity   TEXT PRIMARY KEY,
    blocked_at INTEGER NOT NULL,
    actor      TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE removed_entries (
    identity    TEXT NOT NULL,
    document_id INTEGER NOT NULL REFERENCES documents ON DELETE CASCADE,
    entry       TEXT NOT NULL,
    PRIMARY KEY (document_id, identity)
) STRICT;
