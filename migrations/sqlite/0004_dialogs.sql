-- The PostgreSQL migration of the same name explains the columns.

CREATE TABLE nodes (
    id   TEXT PRIMARY KEY,
    beat INTEGER NOT NULL
) STRICT;

CREATE TABLE dialogs (
    id         TEXT PRIMARY KEY,
    node       TEXT NOT NULL,
    subscriber TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    state      TEXT NOT NULL
) STRICT;
CREATE INDEX dialogs_by_node ON dialogs (node);
CREATE INDEX dialogs_by_subscriber ON dialogs (subscriber);
