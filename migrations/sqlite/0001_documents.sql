-- The PostgreSQL migration of the same name explains the columns. Large values come last, so
-- that reading the others does not page through them.

CREATE TABLE documents (
    id          INTEGER PRIMARY KEY,
    path        TEXT NOT NULL UNIQUE,
    xui         TEXT,
    owner       TEXT,
    group_id    TEXT UNIQUE,
    claim       TEXT,
    name        TEXT,
    folded_name TEXT,
    etag        TEXT NOT NULL,
    size        INTEGER NOT NULL,
    modified_at INTEGER NOT NULL,
    body        BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX documents_by_claim ON documents (claim) WHERE claim IS NOT NULL;
CREATE INDEX documents_by_xui ON documents (xui);
CREATE INDEX documents_by_owner ON documents (owner);

CREATE TABLE members (
    document_id INTEGER NOT NULL REFERENCES documents ON DELETE CASCADE,
    member      TEXT NOT NULL,
    PRIMARY KEY (document_id, member)
) STRICT, WITHOUT ROWID;
CREATE INDEX members_by_member ON members (member);

CREATE TABLE regroupings (
    document_id  INTEGER NOT NULL REFERENCES documents ON DELETE CASCADE,
    temporary_id TEXT NOT NULL,
    PRIMARY KEY (document_id, temporary_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX regroupings_by_temporary_id ON regroupings (temporary_id);

-- SQLite has one writer at a time, so here seq is commit order.
CREATE TABLE changes (
    seq           INTEGER PRIMARY KEY AUTOINCREMENT,
    changed_at    INTEGER NOT NULL,
    actor         TEXT NOT NULL,
    action        TEXT NOT NULL,
    path          TEXT NOT NULL,
    node          TEXT,
    owner         TEXT,
    group_id      TEXT,
    previous_etag TEXT,
    new_etag      TEXT,
    in_list       INTEGER NOT NULL,
    patch         TEXT,
    affected      TEXT NOT NULL,
    splice_offset INTEGER NOT NULL,
    removed       BLOB NOT NULL,
    inserted      BLOB NOT NULL
) STRICT;
CREATE INDEX changes_by_path ON changes (path, seq);
CREATE INDEX changes_by_group ON changes (group_id, seq) WHERE group_id IS NOT NULL;

CREATE TABLE refusals (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    refused_at INTEGER NOT NULL,
    actor      TEXT NOT NULL,
    action     TEXT NOT NULL,
    path       TEXT NOT NULL,
    node       TEXT,
    reason     TEXT NOT NULL
) STRICT;
CREATE INDEX refusals_by_time ON refusals (refused_at);

CREATE TABLE pruned (through INTEGER NOT NULL) STRICT;
INSERT INTO pruned VALUES (0);
