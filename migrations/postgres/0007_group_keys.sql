-- A group's keys, encrypted under a file that the nodes keep. Their times are in seconds.
CREATE TABLE group_keys (
    document_id BIGINT PRIMARY KEY REFERENCES documents ON DELETE CASCADE,
    epoch       BIGINT NOT NULL,  -- the keys count only while the group's epoch is this
    drawn_at    BIGINT NOT NULL,
    sealed      BYTEA NOT NULL
);

-- A row gets a new random epoch whenever keys must be replaced. A group's epoch is the sum of its
-- own row, its constituents' rows, and the row '*'. Rows outlast their groups, since radios' keys do.
CREATE TABLE key_epochs (
    group_id      TEXT COLLATE "C" PRIMARY KEY,
    epoch         BIGINT NOT NULL,
    announced_for BIGINT,  -- the latest activation that has been announced, in seconds
    rekeyed_at    BIGINT   -- of the last replacement that was asked for; unique, and in commit order
);
CREATE INDEX key_epochs_by_rekey ON key_epochs (rekeyed_at) WHERE rekeyed_at IS NOT NULL;

-- What each partner last said of the epoch of its constituents of one of our temporary groups.
CREATE TABLE partner_epochs (
    document_id BIGINT NOT NULL REFERENCES documents ON DELETE CASCADE,
    partner     TEXT COLLATE "C" NOT NULL,
    epoch       TEXT NOT NULL,
    PRIMARY KEY (document_id, partner)
);

-- The commit that removes a member also ends the keys that the member has. It is a trigger so that
-- this holds for every writer, even a node of a release that knows nothing of keys.
CREATE FUNCTION end_key_epochs() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO key_epochs (group_id, epoch)
    SELECT group_id, (random() * 2 ^ 44)::bigint FROM documents
    WHERE id = ANY (ARRAY(SELECT DISTINCT document_id FROM departed))
    ON CONFLICT (group_id) DO UPDATE SET epoch = excluded.epoch;
    RETURN NULL;
END $$;
CREATE TRIGGER members_end_key_epochs AFTER DELETE ON members
    REFERENCING OLD TABLE AS departed FOR EACH STATEMENT EXECUTE FUNCTION end_key_epochs();
