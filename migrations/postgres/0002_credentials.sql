-- What all nodes must know of credentials. The credentials themselves are not stored here.

CREATE TABLE revocations (
    subject    TEXT PRIMARY KEY,  -- a token's ID, or an identity for all its tokens so far
    revoked_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL    -- when the row has no more effect
);

-- Random keys that the first node to need one makes.
CREATE TABLE secrets (
    name  TEXT PRIMARY KEY,
    value BYTEA NOT NULL
);

-- Each Digest nonce with each count that it has been used with.
CREATE TABLE nonce_uses (
    nonce      TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL
);
CREATE INDEX nonce_uses_by_expiry ON nonce_uses (expires_at);
