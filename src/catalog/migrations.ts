/**
 * The catalog's format follows the cluster's protocol level. The step to format n runs in the log entry that raises the
 * level to n, so every member takes it at the same slot, and until then an earlier release reads the catalog.
 */
import type { DatabaseSchema } from '../persist/sqlite/migrations.js';
import { migrateRemovals } from './migrate-removals.js';
import { FIRST_SCHEMA } from './schema.js';

const TO_FORMAT_2 = `
  -- A grantee may have several grants of one access on an entry, at different times. The ordinal tells them apart.
  ALTER TABLE grants RENAME TO first_grants;
  CREATE TABLE grants (
    entry INTEGER NOT NULL,
    grantee TEXT NOT NULL,
    access TEXT NOT NULL,
    ordinal INTEGER NOT NULL DEFAULT 0,
    days INTEGER,
    from_minute INTEGER,
    to_minute INTEGER,
    until_ms INTEGER,
    maker INTEGER NOT NULL,
    PRIMARY KEY (entry, grantee, access, ordinal)
  ) STRICT, WITHOUT ROWID;
  INSERT INTO grants SELECT entry, grantee, access, 0, days, from_minute, to_minute, until_ms, maker FROM first_grants;
  DROP TABLE first_grants;
  CREATE INDEX grants_by_grantee ON grants (grantee);
  CREATE INDEX grants_by_maker ON grants (maker);
  CREATE INDEX timed_grants ON grants (entry) WHERE coalesce(days, from_minute, until_ms) IS NOT NULL;

  -- When an entry of the trash was removed, and who could read it then: a sorted JSON array of grantees.
  CREATE TABLE removals (entry INTEGER PRIMARY KEY, slot INTEGER NOT NULL, list INTEGER NOT NULL) STRICT;
  CREATE INDEX removals_by_list ON removals (list);
  CREATE TABLE reader_lists (number INTEGER PRIMARY KEY, grantees TEXT NOT NULL UNIQUE) STRICT;
  -- When a user was last given a role. That of the role everyone is when the user was made.
  CREATE TABLE role_starts (
    user INTEGER NOT NULL,
    role TEXT NOT NULL,
    slot INTEGER NOT NULL,
    PRIMARY KEY (user, role)
  ) STRICT, WITHOUT ROWID;

  -- That of the last applied entry of the log.
  ALTER TABLE progress ADD COLUMN checksum BLOB;
  -- How often another history has been merged into this one, and the versions, folders and symlinks that came from
  -- those. For a version, file is the id that its file had there, and version the id that it has here.
  ALTER TABLE cluster ADD COLUMN forks INTEGER NOT NULL DEFAULT 0;
  CREATE TABLE adopted (id BLOB PRIMARY KEY, file BLOB, version BLOB) STRICT, WITHOUT ROWID;
  CREATE INDEX adopted_by_file ON adopted (file);

  -- The nodes whose PCs are thought to have joined again as their successors, with what it takes to undo that.
  CREATE TABLE replacements (
    node INTEGER PRIMARY KEY,
    successor INTEGER NOT NULL,
    at_ms INTEGER NOT NULL,
    former_name TEXT NOT NULL,
    former_standing TEXT NOT NULL
  ) STRICT;

  -- A pack's assignment: its placement group, and the policy of its files. The group is NULL until it has one.
  ALTER TABLE packs ADD COLUMN placement_group INTEGER;
  ALTER TABLE packs ADD COLUMN available TEXT NOT NULL DEFAULT 'open-hours';
  ALTER TABLE packs ADD COLUMN margin INTEGER NOT NULL DEFAULT 0;
  -- The group that a pack keeps, while it waits for its policy to be worked out again.
  ALTER TABLE packs ADD COLUMN kept_group INTEGER;
  CREATE INDEX unassigned_packs ON packs (number) WHERE placement_group IS NULL;
  CREATE TABLE policies (entry INTEGER PRIMARY KEY, available TEXT NOT NULL, margin INTEGER NOT NULL) STRICT;
  CREATE TABLE policy_changes (entry INTEGER PRIMARY KEY, slot INTEGER NOT NULL) STRICT;
  CREATE TRIGGER purge_policies AFTER DELETE ON entries WHEN old.type = 'directory' BEGIN
    DELETE FROM policies WHERE entry = old.number;
    DELETE FROM policy_changes WHERE entry = old.number;
  END;
  ALTER TABLE cluster ADD COLUMN reviewed_slot INTEGER NOT NULL DEFAULT 0;
  -- The ids of the nodes that were up and down in an hour, and the plan drawn from them, all as JSON.
  CREATE TABLE hours (hour INTEGER PRIMARY KEY, up TEXT NOT NULL, down TEXT NOT NULL) STRICT;
  ALTER TABLE cluster ADD COLUMN lab_plan TEXT;
`;

export const CATALOG_SCHEMA: DatabaseSchema = {
  what: 'The catalog',
  migrations: [
    FIRST_SCHEMA,
    (database) => {
      database.exec(TO_FORMAT_2);
      migrateRemovals(database);
    },
  ],
};
