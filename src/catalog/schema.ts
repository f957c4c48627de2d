export const ROOT_FOLDER = 1;
/** The value of `removed_ms` that marks an entry as being purged. */
export const PURGING = -1;
/** Packs below this size are worth merging. It is written into an index, and so is part of the format. */
export const TINY_PACK_BYTES = 1024 * 1024;
/** Among the readers of a removed `/home`, this stands for each user, for their own home. */
export const OWNERS = 'owners';

/** The catalog's tables in format 1. `migrations.ts` has what later formats change. */
export const FIRST_SCHEMA = `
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
      created_ms INTEGER NOT NULL,
      level INTEGER NOT NULL DEFAULT 1,
      scrubs INTEGER NOT NULL DEFAULT 0,
      collections_asked INTEGER NOT NULL DEFAULT 0,
      collections_done INTEGER NOT NULL DEFAULT 0,
      edition INTEGER NOT NULL DEFAULT 1,
      -- How often a device or a node has been shut out, and whether a node since the last seed.
      revocations INTEGER NOT NULL DEFAULT 0,
      is_seed_due INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE seeds (
      number INTEGER PRIMARY KEY,
      seed BLOB NOT NULL,
      authority BLOB NOT NULL UNIQUE
    ) STRICT;
    CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;

    CREATE TABLE nodes (
      id INTEGER PRIMARY KEY AUTOINCREMENT,
      key BLOB NOT NULL UNIQUE,
      signing_key BLOB NOT NULL,
      name TEXT NOT NULL,
      asked_name TEXT NOT NULL,
      role TEXT NOT NULL,
      invite INTEGER,
      zone TEXT NOT NULL DEFAULT '',
      capacity_bytes INTEGER NOT NULL DEFAULT 0,
      stored_bytes INTEGER NOT NULL DEFAULT 0,
      standing TEXT NOT NULL DEFAULT 'active',
      absent_since_ms INTEGER,
      seen_ms INTEGER,
      version TEXT,
      said_goodbye INTEGER NOT NULL DEFAULT 0,
      oldest_level INTEGER NOT NULL,
      newest_level INTEGER NOT NULL,
      cards TEXT NOT NULL DEFAULT '[]',
      run_number INTEGER NOT NULL DEFAULT 0,
      run_token INTEGER NOT NULL DEFAULT 0
    ) STRICT;

    -- A quota is NULL for that of the setting, and -1 for none.
    CREATE TABLE users (
      id INTEGER PRIMARY KEY AUTOINCREMENT,
      name TEXT NOT NULL UNIQUE COLLATE NOCASE,
      principal TEXT UNIQUE,
      is_disabled INTEGER NOT NULL DEFAULT 0,
      quota_bytes INTEGER
    ) STRICT;
    CREATE TABLE roles (
      user INTEGER NOT NULL,
      role TEXT NOT NULL,
      PRIMARY KEY (user, role)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX roles_by_name ON roles (role);
    CREATE TABLE devices (
      id INTEGER PRIMARY KEY AUTOINCREMENT,
      key BLOB NOT NULL UNIQUE,
      user INTEGER NOT NULL,
      name TEXT NOT NULL,
      invite INTEGER,
      created_ms INTEGER NOT NULL,
      is_disabled INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE INDEX devices_by_user ON devices (user);
    -- The maker of an invite or a token is a device.
    CREATE TABLE invites (
      id INTEGER PRIMARY KEY AUTOINCREMENT,
      digest BLOB NOT NULL UNIQUE,
      admits TEXT NOT NULL,
      user INTEGER,
      maker INTEGER NOT NULL,
      uses INTEGER NOT NULL,
      used INTEGER NOT NULL DEFAULT 0,
      expires_ms INTEGER NOT NULL,
      is_withdrawn INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE INDEX invites_by_maker ON invites (maker);
    CREATE INDEX invites_by_end ON invites (expires_ms);
    CREATE TABLE tokens (
      id INTEGER PRIMARY KEY AUTOINCREMENT,
      digest BLOB NOT NULL UNIQUE,
      user INTEGER NOT NULL,
      maker INTEGER NOT NULL,
      name TEXT NOT NULL,
      is_read_only INTEGER NOT NULL,
      expires_ms INTEGER NOT NULL,
      -- That of a share link opens only this entry.
      entry BLOB,
      use TEXT NOT NULL,
      created_ms INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX tokens_by_user ON tokens (user);

    -- The maker of a grant is a user.
    CREATE TABLE grants (
      entry INTEGER NOT NULL,
      grantee TEXT NOT NULL,
      access TEXT NOT NULL,
      days INTEGER,
      from_minute INTEGER,
      to_minute INTEGER,
      until_ms INTEGER,
      maker INTEGER NOT NULL,
      PRIMARY KEY (entry, grantee, access)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX grants_by_grantee ON grants (grantee);
    CREATE INDEX grants_by_maker ON grants (maker);
    CREATE INDEX timed_grants ON grants (entry) WHERE coalesce(days, from_minute, until_ms) IS NOT NULL;

    -- Each ring keeps its own latest events, so that many of one kind do not push out the others.
    CREATE TABLE audit (
      number INTEGER PRIMARY KEY,
      ring TEXT NOT NULL,
      time_ms INTEGER NOT NULL,
      device INTEGER,
      action TEXT NOT NULL,
      path TEXT,
      detail TEXT,
      refusal TEXT,
      count INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE audit_rings (ring TEXT PRIMARY KEY, count INTEGER NOT NULL) STRICT;

    -- The amount is that of damaged shards, which later findings add to.
    CREATE TABLE events (
      number INTEGER PRIMARY KEY,
      at_ms INTEGER NOT NULL,
      level TEXT NOT NULL,
      kind TEXT NOT NULL,
      message TEXT NOT NULL,
      node TEXT,
      amount INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX events_by_kind ON events (kind);

    -- Ended ones stay: they are the log's word that a shard with no pack may be removed.
    CREATE TABLE transactions (
      id BLOB PRIMARY KEY,
      user INTEGER NOT NULL,
      m INTEGER NOT NULL,
      bytes INTEGER NOT NULL,
      active_ms INTEGER NOT NULL,
      ended_ms INTEGER
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX transactions_by_end ON transactions (ended_ms, user);

    CREATE TABLE packs (
      number INTEGER PRIMARY KEY,
      id BLOB NOT NULL UNIQUE,
      bytes INTEGER NOT NULL,
      codec TEXT NOT NULL,
      k INTEGER NOT NULL,
      m INTEGER NOT NULL,
      shard_bytes INTEGER NOT NULL,
      -- It has lost extents, and may be worth compacting.
      is_thinned INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE INDEX loose_packs ON packs (number) WHERE is_thinned OR bytes < ${TINY_PACK_BYTES};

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
    CREATE INDEX former_packs_by_number ON former_packs (number);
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
      writer INTEGER,
      target TEXT,
      removed_ms INTEGER,
      slot INTEGER NOT NULL,
      author INTEGER NOT NULL,
      moved_slot INTEGER NOT NULL DEFAULT 0,
      mover INTEGER NOT NULL DEFAULT 0,
      contested_slot INTEGER NOT NULL DEFAULT 0,
      has_properties INTEGER NOT NULL DEFAULT 0,
      portal TEXT,
      below_slot INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE INDEX removed_by_name ON entries (parent, name_key) WHERE removed_ms IS NOT NULL;
    CREATE INDEX removed_by_time ON entries (removed_ms) WHERE removed_ms IS NOT NULL;
    CREATE UNIQUE INDEX entries_by_name ON entries (parent, name_key) WHERE removed_ms IS NULL;

    -- A folder or file that lies outside the cluster, with a user who exposes it or a server that is attached.
    CREATE TABLE portals (entry INTEGER PRIMARY KEY, user INTEGER NOT NULL, url TEXT) STRICT;

    -- WebDAV's, as XML. A lock belongs to its path, and not to an entry.
    CREATE TABLE properties (
      entry INTEGER NOT NULL,
      name TEXT NOT NULL,
      value TEXT NOT NULL,
      PRIMARY KEY (entry, name)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE locks (
      token BLOB PRIMARY KEY,
      path TEXT NOT NULL,
      is_deep INTEGER NOT NULL,
      is_shared INTEGER NOT NULL,
      owner TEXT NOT NULL,
      user INTEGER NOT NULL,
      expires_ms INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX locks_by_path ON locks (path);
    CREATE INDEX locks_by_user ON locks (user);
    CREATE INDEX locks_by_end ON locks (expires_ms);

    -- A folder's size, by the users who saved the files. That of the root counts against their quotas.
    CREATE TABLE usage (
      folder INTEGER NOT NULL,
      user INTEGER NOT NULL,
      bytes INTEGER NOT NULL,
      PRIMARY KEY (folder, user)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE versions (
      number INTEGER PRIMARY KEY,
      id BLOB NOT NULL UNIQUE,
      entry INTEGER NOT NULL,
      ordinal INTEGER NOT NULL,
      parent BLOB,
      content INTEGER NOT NULL,
      size INTEGER NOT NULL,
      blake3 BLOB,
      mtime_ms INTEGER NOT NULL,
      executable INTEGER NOT NULL,
      user INTEGER NOT NULL,
      device INTEGER NOT NULL,
      author INTEGER NOT NULL,
      created_ms INTEGER NOT NULL,
      writer BLOB,
      superseded_ms INTEGER
    ) STRICT;
    CREATE INDEX versions_by_entry ON versions (entry, ordinal);
    CREATE INDEX versions_by_content ON versions (content, size);
    CREATE INDEX old_versions ON versions (superseded_ms) WHERE superseded_ms IS NOT NULL;
    CREATE INDEX intermediate_versions ON versions (superseded_ms) WHERE superseded_ms IS NOT NULL AND writer IS NOT NULL;

    -- A draft is the start of a content that has no version yet.
    CREATE TABLE contents (
      number INTEGER PRIMARY KEY,
      "end" INTEGER NOT NULL,
      size INTEGER NOT NULL,
      blake3 BLOB,
      proof BLOB,
      user INTEGER NOT NULL,
      upload BLOB,
      index_bytes INTEGER NOT NULL,
      draft BLOB,
      active_ms INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX contents_by_proof ON contents (proof) WHERE proof IS NOT NULL;
    CREATE INDEX drafts ON contents (user, draft) WHERE draft IS NOT NULL;
    -- Contents that have gone, and whose extents have yet to.
    CREATE TABLE orphans (content INTEGER PRIMARY KEY) STRICT;
    CREATE TABLE extents (
      content INTEGER NOT NULL,
      position INTEGER NOT NULL,
      bytes INTEGER NOT NULL,
      pack INTEGER NOT NULL,
      offset INTEGER NOT NULL,
      key BLOB NOT NULL,
      first_chunk INTEGER NOT NULL,
      lead INTEGER NOT NULL,
      trail INTEGER NOT NULL,
      is_part INTEGER NOT NULL,
      PRIMARY KEY (content, position)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX extents_by_pack ON extents (pack, offset);

    -- The last batch of each client's journal, for when the client did not hear how it came out.
    CREATE TABLE journals (
      user INTEGER NOT NULL,
      id BLOB NOT NULL,
      batch INTEGER NOT NULL,
      outcome TEXT NOT NULL,
      PRIMARY KEY (user, id)
    ) STRICT;
  `;
