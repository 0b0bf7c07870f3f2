-- The text of a large document that has been edited since it was last written whole. Its `body` is
-- then empty, so that a release which knows nothing of this table cannot serve an old text.
-- Position 0 inserts what the body was. Each later row is a splice of the text so far.
CREATE TABLE edits (
    document_id    BIGINT NOT NULL REFERENCES documents ON DELETE CASCADE,
    position       BIGINT NOT NULL,
    splice_offset  BIGINT NOT NULL,
    removed_length BIGINT NOT NULL,
    inserted       BYTEA NOT NULL,
    PRIMARY KEY (document_id, position)
);

DO $$ BEGIN
    ALTER TABLE edits ALTER inserted SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;
