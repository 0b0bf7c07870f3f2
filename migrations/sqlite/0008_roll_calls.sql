-- The PostgreSQL migration of the same name explains the tables.

CREATE TABLE roll_calls (
    group_id  TEXT PRIMARY KEY,
    called_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE roll_call_answers (
    group_id  TEXT NOT NULL,
    node      TEXT NOT NULL,
    called_at INTEGER NOT NULL,
    answer    TEXT NOT NULL,
    PRIMARY KEY (group_id, node)
) STRICT;
