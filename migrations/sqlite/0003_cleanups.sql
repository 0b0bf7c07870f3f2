-- The PostgreSQL migration of the same name explains the columns.

CREATE TABLE cleanups (
    id             INTEGER PRIMARY KEY AUTOINCREMENT,
    temporary_id   TEXT NOT NULL,
    temporary_uri  TEXT NOT NULL,
    constituent    TEXT NOT NULL,
    reason         TEXT NOT NULL,
    created_at     INTEGER NOT NULL,
    due_at         INTEGER,
    attempts       INTEGER NOT NULL DEFAULT 0,
    settles_at     INTEGER NOT NULL,
    last_error     TEXT
) STRICT;
CREATE INDEX cleanups_by_temporary_id ON cleanups (temporary_id);
CREATE INDEX cleanups_by_due_at ON cleanups (due_at);
