-- A regroup records a patch for each constituent, and lz4 is several times as fast as the default.
-- Rows that are stored already stay as they are.
DO $$ BEGIN
    ALTER TABLE changes ALTER patch SET COMPRESSION lz4, ALTER affected SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;
