/** Limits that clients and nodes share. docs/limits.md lists them with the local ones. */
export const KIB = 1024;
export const MIB = 1024 * KIB;

export const MAX_NODES = 250;
/** k+m. */
export const MAX_SHARDS = 255;
/** What a node accepts. Clients write packs of half this size. */
export const MAX_PACK_BYTES = 16 * MIB;
export const MAX_NAME_BYTES = 255;
export const MAX_PATH_BYTES = 4096;
export const MAX_LABEL_BYTES = 64;
/** In one log entry, so that applying it never stalls a node for long. */
export const MAX_OPERATIONS = 2000;
export const MAX_EXTENTS = 4096;
export const MAX_COLLECTED = 2000;
export const MAX_RELOCATIONS = 20_000;
/** Versions that downloads keep from collection: one download's, and all at once. */
export const MAX_VERSIONS_PER_LEASE = 6000;
export const MAX_LEASED_VERSIONS = 100_000;
export const MAX_COMMITTED_PACKS = 64;
export const MAX_REPAIRED_PACKS = 256;
/** Of wide packs, an entry takes fewer: a commit, whose receipts the leader checks, and a round of repair. */
export const MAX_COMMITTED_SHARDS = 2048;
export const MAX_REPAIRED_SHARDS = 8192;
/** In one log entry that brings files over from another history. */
export const MAX_ADOPTED_ENTRIES = 100;
export const MAX_ADOPTED_EXTENTS = 256;
export const MAX_UNDONE_CHANGES = 100;
export const MAX_REPORTED_SHARDS = 2000;
export const MAX_REPORTED_REFUSALS = 64;
/** Events that are kept, and those in one log entry. */
export const MAX_EVENTS = 5000;
export const MAX_EVENTS_PER_ENTRY = 256;
export const MAX_INVITE_USES = 100_000;

/** WebDAV's: those of one file or folder, and the locks at and below one path. */
export const MAX_PROPERTIES = 64;
export const MAX_PROPERTY_BYTES = 32 * KIB;
export const MAX_LOCKS_SHOWN = 1000;
export const MAX_LOCK_OWNER_BYTES = 2 * KIB;
export const MAX_PORTALS = 1000;
