/** Limits that clients and nodes share. docs/limits.md lists those that a user can meet. */

export const KIB = 1024;
export const MIB = 1024 * KIB;

export const MAX_NODES = 250;
/** The most shards of one pack, k+m: what a code over GF(256) allows. */
export const MAX_SHARDS = 255;
/** The largest pack that a node accepts. Clients write packs of half this size. */
export const MAX_PACK_BYTES = 16 * MIB;
export const MAX_NAME_BYTES = 255;
export const MAX_PATH_BYTES = 4096;
/** The longest name of a node, zone, user, role or token. */
export const MAX_LABEL_BYTES = 64;
export const MAX_SETTING_BYTES = 256;
/**
 * The most file operations in one log entry, so that applying it never stalls a node for long. Larger uploads take
 * several.
 */
export const MAX_OPERATIONS = 2000;
/** The most extents of one file in a log entry, and the most in the answer to a lookup. */
export const MAX_EXTENTS = 4096;
/** The most items of each kind that one log entry of garbage collection drops. */
export const MAX_COLLECTED = 2000;
/** The most packs that one log entry assigns to placement groups. */
export const MAX_ASSIGNED_PACKS = 2000;
/** The most extents that compaction or salvage moves into one new pack. */
export const MAX_RELOCATIONS = 20_000;
/** The most versions that leases keep from garbage collection: for one download, and for all together. */
export const MAX_VERSIONS_PER_LEASE = 6000;
export const MAX_LEASED_VERSIONS = 100_000;
/** The most packs in one commit, and in one round of repair. */
export const MAX_COMMITTED_PACKS = 64;
export const MAX_REPAIRED_PACKS = 256;
/**
 * The most shards in one commit, whose receipts the leader checks, and in one round of repair. Wide packs reach these
 * first.
 */
export const MAX_COMMITTED_SHARDS = 2048;
export const MAX_REPAIRED_SHARDS = 8192;
/** The most names and extents in one log entry that brings files over from the losing history of a fork. */
export const MAX_ADOPTED_ENTRIES = 100;
export const MAX_ADOPTED_EXTENTS = 256;
/** The most audited changes of a losing history that are recorded as undone. */
export const MAX_UNDONE_CHANGES = 100;
/** The most shards in a list of a node's report, or in one question to the catalog. The rest follow in the next. */
export const MAX_REPORTED_SHARDS = 2000;
/** The most refused calls that a node's report describes. Further ones are only counted. */
export const MAX_REPORTED_REFUSALS = 64;
/** The most events that the catalog keeps, and the most in one log entry. */
export const MAX_EVENTS = 5000;
export const MAX_EVENTS_PER_ENTRY = 256;
export const MAX_INVITE_USES = 100_000;

/** WebDAV's limits: the properties of one file or folder, and the locks that are shown at and below one path. */
export const MAX_PROPERTIES = 64;
export const MAX_PROPERTY_BYTES = 32 * KIB;
export const MAX_LOCKS_SHOWN = 1000;
export const MAX_LOCK_OWNER_BYTES = 2 * KIB;
/** The most exposed and attached paths, including those in the trash. */
export const MAX_PORTALS = 1000;
