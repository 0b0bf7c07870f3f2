-- Identities that may not sign in, by any means.
CREATE TABLE blocks (
    identity   TEXT COLLATE "C" PRIMARY KEY,
    blocked_at BIGINT NOT NULL,
    actor      TEXT NOT NULL
);

-- The entries that a block has taken out of groups, so that they can be put back.
CREATE TABLE removed_entries (
    identity    TEXT COLLATE "C" NOT NULL,
    document_id BIGINT NOT NULL REFERENCES documents ON DELETE CASCADE,
    entry       TEXT NOT NULL,  -- XML
    PRIMARY KEY (document_id, identity)
);
