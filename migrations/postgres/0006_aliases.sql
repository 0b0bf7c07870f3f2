-- Further names by which a document is found, such as the radios that a master document is for.
-- No two documents share one.
CREATE TABLE aliases (
    alias       TEXT COLLATE "C" PRIMARY KEY,
    document_id BIGINT NOT NULL REFERENCES documents ON DELETE CASCADE
);
CREATE INDEX aliases_by_document ON aliases (document_id);
