-- The PostgreSQL migration of the same name explains the columns.
CREATE TABLE edits (
    document_id    INTEGER NOT NULL REFERENCES documents ON DELETE CASCADE,
    position       INTEGER NOT NULL,
    splice_offset  INTEGER NOT NULL,
    removed_length INTEGER NOT NULL,
    inserted       BLOB NOT NULL,
    PRIMARY KEY (document_id, position)
) STRICT;
