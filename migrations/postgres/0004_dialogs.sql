-- The nodes that hold SIP dialogs. Each counts up its beat while it lives.
CREATE TABLE nodes (
    id   TEXT PRIMARY KEY,
    beat BIGINT NOT NULL
);

-- Enough of each subscription for another node to tell its subscriber that it has ended.
CREATE TABLE dialogs (
    id         TEXT PRIMARY KEY,
    node       TEXT NOT NULL,
    subscriber TEXT COLLATE "C" NOT NULL,
    expires_at BIGINT NOT NULL,
    state      TEXT NOT NULL  -- JSON
);
CREATE INDEX dialogs_by_node ON dialogs (node);
CREATE INDEX dialogs_by_subscriber ON dialogs (subscriber);
