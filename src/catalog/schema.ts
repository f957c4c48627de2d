import type { Layout } from '../persist/database.js';

export const ROOT_FOLDER = 1;

export const CATALOG_LAYOUT: Layout = {
  what: 'The catalog',
  format: 1,
  schema: `
    -- is_start marks a snapshot or a recovery, which the log has to skip to.
    CREATE TABLE progress (
      applied_slot INTEGER NOT NULL,
      epoch INTEGER NOT NULL,
      ballot INTEGER NOT NULL,
      voters TEXT NOT NULL,
      time_ms INTEGER NOT NULL,
      is_start INTEGER NOT NULL
    ) STRICT;
    INSERT INTO progress VALUES (0, 0, 0, '[]', 0, 0);

    CREATE TABLE requests (
      slot INTEGER PRIMARY KEY,
      id BLOB NOT NULL UNIQUE,
      outcome TEXT NOT NULL
    ) STRICT;

    CREATE TABLE cluster (
      seed BLOB NOT NULL,
      created_ms INTEGER NOT NULL,
      scrubs INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;

    CREATE TABLE nodes (
      id INTEGER PRIMARY KEY AUTOINCREMENT,
      key BLOB NOT NULL UNIQUE,
      signing_key BLOB NOT NULL,
      name TEXT NOT NULL,
      asked_name TEXT NOT NULL,
      zone TEXT NOT NULL DEFAULT '',
      capacity_bytes INTEGER NOT NULL DEFAULT 0,
      stored_bytes INTEGER NOT NULL DEFAULT 0,
      standing TEXT NOT NULL DEFAULT 'active',
      absent_since_ms INTEGER,
      said_goodbye INTEGER NOT NULL DEFAULT 0,
      run_number INTEGER NOT NULL DEFAULT 0,
      run_token INTEGER NOT NULL DEFAULT 0
    ) STRICT;

    CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE) STRICT;
    CREATE TABLE devices (key BLOB PRIMARY KEY, user INTEGER NOT NULL) STRICT;

    -- An invite with no user admits nodes.
    CREATE TABLE invites (
      digest BLOB PRIMARY KEY,
      user INTEGER,
      uses_left INTEGER NOT NULL,
      expires_ms INTEGER NOT NULL
    ) STRICT;

    -- Ended ones stay: they are the log's word that a shard with no pack may be removed.
    CREATE TABLE transactions (
      id BLOB PRIMARY KEY,
      user INTEGER NOT NULL,
      m INTEGER NOT NULL,
      active_ms INTEGER NOT NULL,
      ended_ms INTEGER
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX transactions_by_end ON transactions (ended_ms);

    CREATE TABLE packs (
      number INTEGER PRIMARY KEY,
      id BLOB NOT NULL UNIQUE,
      bytes INTEGER NOT NULL,
      codec TEXT NOT NULL,
      k INTEGER NOT NULL,
      m INTEGER NOT NULL,
      shard_bytes INTEGER NOT NULL,
      published INTEGER NOT NULL DEFAULT 0
    ) STRICT;

    CREATE TABLE shards (
      pack INTEGER NOT NULL,
      position INTEGER NOT NULL,
      node INTEGER NOT NULL,
      root BLOB NOT NULL,
      invalid INTEGER NOT NULL DEFAULT 0,
      PRIMARY KEY (pack, position)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX shards_by_node ON shards (node);
    CREATE INDEX invalid_shards ON shards (node) WHERE invalid;
    -- The ids that published packs had before they were coded again.
    CREATE TABLE former_packs (id BLOB PRIMARY KEY, number INTEGER NOT NULL) STRICT, WITHOUT ROWID;
    -- The packs of the one round of repair that is open.
    CREATE TABLE pins (pack BLOB PRIMARY KEY, transaction_id BLOB NOT NULL) STRICT, WITHOUT ROWID;

    -- A removed entry keeps its row, and all below it, with removed_ms set.
    -- A folder's size, files and folders count all that is below it and not removed.
    CREATE TABLE entries (
      number INTEGER PRIMARY KEY,
      id BLOB NOT NULL UNIQUE,
      parent INTEGER NOT NULL,
      name TEXT NOT NULL,
      name_key TEXT NOT NULL,
      type TEXT NOT NULL,
      size INTEGER NOT NULL DEFAULT 0,
      files INTEGER NOT NULL DEFAULT 0,
      folders INTEGER NOT NULL DEFAULT 0,
      mtime_ms INTEGER NOT NULL,
      version INTEGER,
      target TEXT,
      removed_ms INTEGER
    ) STRICT;
    CREATE UNIQUE INDEX entries_by_name ON entries (parent, name_key) WHERE removed_ms IS NULL;

    CREATE TABLE versions (
      number INTEGER PRIMARY KEY,
      id BLOB NOT NULL UNIQUE,
      entry INTEGER NOT NULL,
      ordinal INTEGER NOT NULL,
      parent INTEGER,
      size INTEGER NOT NULL,
      blake3 BLOB NOT NULL,
      mtime_ms INTEGER NOT NULL,
      executable INTEGER NOT NULL,
      user INTEGER NOT NULL,
      created_ms INTEGER NOT NULL
    ) STRICT;

    CREATE TABLE extents (
      version INTEGER NOT NULL,
      position INTEGER NOT NULL,
      bytes INTEGER NOT NULL,
      pack INTEGER NOT NULL,
      offset INTEGER NOT NULL,
      key BLOB NOT NULL,
      first_chunk INTEGER NOT NULL,
      PRIMARY KEY (version, position)
    ) STRICT, WITHOUT ROWID;

    CREATE INDEX extents_by_pack ON extents (pack);
    CREATE TABLE staged_extents (
      transaction_id BLOB NOT NULL,
      draft INTEGER NOT NULL,
      position INTEGER NOT NULL,
      bytes INTEGER NOT NULL,
      pack INTEGER NOT NULL,
      offset INTEGER NOT NULL,
      key BLOB NOT NULL,
      first_chunk INTEGER NOT NULL,
      PRIMARY KEY (transaction_id, draft, position)
    ) STRICT, WITHOUT ROWID;
  `,
};
