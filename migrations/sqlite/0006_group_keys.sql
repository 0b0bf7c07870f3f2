-- The PostgreSQL migration of the same name explains the tables and the trigger.

CREATE TABLE group_keys (
    document_id INTEGER PRIMARY KEY REFERENCES documents ON DELETE CASCADE,
    epoch       INTEGER NOT NULL,
    drawn_at    INTEGER NOT NULL,
    sealed      BLOB NOT NULL
) STRICT;

CREATE TABLE key_epochs (
    group_id      TEXT PRIMARY KEY,
    epoch         INTEGER NOT NULL,
    announced_for INTEGER,
    rekeyed_at    INTEGER
) STRICT, WITHOUT ROWID;
CREATE INDEX key_epochs_by_rekey ON key_epochs (rekeyed_at) WHERE rekeyed_at IS NOT NULL;

CREATE TABLE partner_epochs (
    document_id INTEGER NOT NULL REFERENCES documents ON DELETE CASCADE,
    partner     TEXT NOT NULL,
    epoch       TEXT NOT NULL,
    PRIMARY KEY (document_id, partner)
) STRICT, WITHOUT ROWID;

CREATE TRIGGER members_end_key_epochs AFTER DELETE ON members BEGIN
    INSERT INTO key_epochs (group_id, epoch)
    SELECT group_id, random() & 0xFFFFFFFFFFF FROM documents WHERE id = OLD.document_id
    ON CONFLICT (group_id) DO UPDATE SET epoch = excluded.epoch;
END;
