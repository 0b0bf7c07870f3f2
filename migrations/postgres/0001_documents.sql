-- Times are milliseconds since 1970. Identities and paths are in canonical form, and are
-- compared as bytes.

CREATE TABLE documents (
    id          BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    path        TEXT COLLATE "C" NOT NULL UNIQUE,  -- the document selector
    xui         TEXT COLLATE "C",                  -- NULL in the global tree
    owner       TEXT COLLATE "C",                  -- the XUI, or the creator under the creation XUI
    group_id    TEXT COLLATE "C" UNIQUE,
    claim       TEXT COLLATE "C",                  -- what no other document may have, if anything
    name        TEXT,                              -- a group's display name
    folded_name TEXT,                              -- in lower case, beyond ASCII too
    etag        TEXT NOT NULL,
    size        BIGINT NOT NULL,
    modified_at BIGINT NOT NULL,
    body        BYTEA NOT NULL
) WITH (fillfactor = 70);  -- room on the same page spares an update the indexes
CREATE UNIQUE INDEX documents_by_claim ON documents (claim) WHERE claim IS NOT NULL;
CREATE INDEX documents_by_xui ON documents (xui);
CREATE INDEX documents_by_owner ON documents (owner);

CREATE TABLE members (
    document_id BIGINT NOT NULL REFERENCES documents ON DELETE CASCADE,
    member      TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (document_id, member)
);
CREATE INDEX members_by_member ON members (member);

-- One row for each mark on a group, and one for each temporary group with its own ID.
CREATE TABLE regroupings (
    document_id  BIGINT NOT NULL REFERENCES documents ON DELETE CASCADE,
    temporary_id TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (document_id, temporary_id)
);
CREATE INDEX regroupings_by_temporary_id ON regroupings (temporary_id);

-- One row for each document that a commit changed. The splice runs both ways: at splice_offset,
-- `removed` gave way to `inserted`.
CREATE TABLE changes (
    seq           BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- seq is not commit order. A reader compares this with its snapshots, to miss no late commit.
    txid          XID8 NOT NULL DEFAULT pg_current_xact_id(),
    changed_at    BIGINT NOT NULL,
    actor         TEXT NOT NULL,
    action        TEXT NOT NULL,
    path          TEXT COLLATE "C" NOT NULL,
    node          TEXT,  -- the node selector and query, for an element or attribute
    owner         TEXT COLLATE "C",
    group_id      TEXT COLLATE "C",
    previous_etag TEXT,  -- NULL for a creation
    new_etag      TEXT,  -- NULL for a deletion
    in_list       BIGINT NOT NULL,  -- 1 if only the list of members changed
    patch         TEXT,  -- an RFC 5261 operation, for a small edit of one node
    affected      TEXT NOT NULL,  -- the members who joined or left, one to a line
    splice_offset BIGINT NOT NULL,
    removed       BYTEA NOT NULL,
    inserted      BYTEA NOT NULL
);
CREATE INDEX changes_by_path ON changes (path, seq);
CREATE INDEX changes_by_txid ON changes (txid);
CREATE INDEX changes_by_group ON changes (group_id, seq) WHERE group_id IS NOT NULL;

-- Writes and regroups that were not carried out.
CREATE TABLE refusals (
    id         BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    refused_at BIGINT NOT NULL,
    actor      TEXT NOT NULL,
    action     TEXT NOT NULL,
    path       TEXT NOT NULL,
    node       TEXT,
    reason     TEXT NOT NULL
);
CREATE INDEX refusals_by_time ON refusals (refused_at);

-- The highest txid (in SQLite, seq) that has been pruned from the changes.
CREATE TABLE pruned (through BIGINT PRIMARY KEY);
INSERT INTO pruned VALUES (0);

-- Every edit compresses its document again, which lz4 does several times as fast as the default.
DO $$ BEGIN
    ALTER TABLE documents ALTER body SET COMPRESSION lz4;
    ALTER TABLE changes ALTER removed SET COMPRESSION lz4, ALTER inserted SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;
