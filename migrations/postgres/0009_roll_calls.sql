-- Only a subscription's own node knows what its radio has acknowledged. A node that wants to know
-- adds a call here, and every node answers it. The rows are of use for a second, so they are not
-- logged or replicated.

CREATE UNLOGGED TABLE roll_calls (
    group_id  TEXT COLLATE "C" PRIMARY KEY,
    called_at BIGINT NOT NULL
);

CREATE UNLOGGED TABLE roll_call_answers (
    group_id  TEXT COLLATE "C" NOT NULL,
    node      TEXT NOT NULL,
    called_at BIGINT NOT NULL,  -- of the call that it answers
    answer    TEXT NOT NULL,    -- JSON
    PRIMARY KEY (group_id, node)
);
