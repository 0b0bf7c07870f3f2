-- One row for each mark that is, or may be, on a peer's group with no temporary group here to
-- justify it. Until it is both refused and settled, a row also reserves the temporary group's ID.
CREATE TABLE cleanups (
    id             BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    temporary_id   TEXT COLLATE "C" NOT NULL,
    temporary_uri  TEXT NOT NULL,  -- as written in the mark, since a peer may compare text
    constituent    TEXT NOT NULL,  -- likewise
    reason         TEXT NOT NULL,  -- forming, interrupted, failed or torn-down
    created_at     BIGINT NOT NULL,
    due_at         BIGINT,         -- NULL once the peer has refused
    attempts       BIGINT NOT NULL DEFAULT 0,
    settles_at     BIGINT NOT NULL,  -- until when an unanswered request of ours may land
    last_error     TEXT
);
CREATE INDEX cleanups_by_temporary_id ON cleanups (temporary_id);
CREATE INDEX cleanups_by_due_at ON cleanups (due_at);
