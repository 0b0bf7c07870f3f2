-- A regroup records a patch for each constituent, and lz4 is several times as fast as the default.
-- That is not worth a wait behind a long reader such as pg_dump, since other nodes' writes would
-- queue behind this. Rows that are stored already stay as they are.
DO $$ BEGIN
    SET LOCAL lock_timeout = '1s';
    ALTER TABLE changes ALTER patch SET COMPRESSION lz4, ALTER affected SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported OR lock_not_available THEN NULL;
END $$;
