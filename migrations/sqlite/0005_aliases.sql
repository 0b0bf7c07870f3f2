-- Further names by which a document is found, such as the radios that a master document is for.
-- No two documents share one.
CREATE TABLE aliases (
    alias       TEXT PRIMARY KEY,
    document_id INTEGER NOT NULL REFERENCES documents ON DELETE CASCADE
) STRICT, WITHOUT ROWID;
CREATE INDEX aliases_by_document ON aliases (document_id);
