/**
 * Which nodes and devices a node or a client accepts as part of the cluster. `Trust` holds the latest trust list that
 * it has been given, which messages and stored data call the bulletin.
 *
 * Invariant: the list is only ever replaced by a newer one, and every replacement is announced to the watchers.
 */
import * as c from '../base/codec.js';
import { MAX_NODES } from '../base/limits.js';
import { networkCards } from '../base/system/network-card.js';
import type { Certificate, Enrolment } from './credentials.js';
import { type ClusterKeys, KEY_BYTES } from './keys.js';

/** The trust list keeps the latest this many of each: removed nodes, earlier authorities and barred devices. */
export const MAX_LISTED = 100_000;

const key = c.fixed(KEY_BYTES);

/** The version of a trust list. `epoch` rises with a recovery, and `number` with every other change. */
const versionCodec = c.struct({ epoch: c.uint, number: c.uint });
export type TrustListVersion = c.Infer<typeof versionCodec>;

export const trustListCodec = c.versioned(
  'The bulletin',
  1,
  c.struct({
    edition: versionCodec,
    /** Only the first may vouch for a node. The others were known to nodes that have been removed. */
    authorities: c.checked(c.list(key, MAX_LISTED), 'authority', (all) => all.length > 0),
    /** Authenticates a leader's hellos. It changes whenever a device is barred or a node is removed. */
    helloKey: c.optional(key),
    nodes: c.list(
      c.struct({
        id: c.uint,
        key,
        signingKey: key,
        role: c.oneOf('member', 'storage'),
        /** With the name and the network cards, a client can wake a lab that is all off. */
        name: c.optional(c.text(256)),
        cards: c.optional(networkCards),
      }),
      MAX_NODES,
    ),
    removedNodes: c.list(c.uint, MAX_LISTED),
    barredDevices: c.list(c.uint, MAX_LISTED),
  }),
);

/**
 * The part of the catalog that says who belongs. Members derive it, and pass it on to clients and storage-only nodes.
 */
export type TrustList = c.Infer<typeof trustListCodec>;
export type ListedNode = TrustList['nodes'][number];

export function isNewer(one: TrustListVersion, other: TrustListVersion): boolean {
  return (one.epoch - other.epoch || one.number - other.number) > 0;
}

export class Trust {
  readonly discovery: Buffer;
  /** Called after each newer trust list has been adopted. */
  readonly watchers = new Set<() => void>();
  #trustList: TrustList;
  #barred: Set<number>;

  /** Before its first trust list, a machine knows only the authority that its invite named. */
  constructor({ authority, discovery }: ClusterKeys, known?: TrustList) {
    this.discovery = discovery;
    this.#trustList = known ?? {
      edition: { epoch: 0, number: 0 },
      authorities: [authority],
      nodes: [],
      removedNodes: [],
      barredDevices: [],
    };
    this.#barred = new Set(this.#trustList.barredDevices);
  }

  get trustList(): TrustList {
    return this.#trustList;
  }

  get authority(): Buffer {
    return this.#trustList.authorities[0] as Buffer;
  }

  /** Takes the list if it is newer. It is not signed, so the caller must have it from a member. */
  adopt(trustList: TrustList): void {
    if (!isNewer(trustList.edition, this.#trustList.edition)) return;
    this.#trustList = trustList;
    this.#barred = new Set(trustList.barredDevices);
    for (const watcher of this.watchers) watcher();
  }

  node(id: number): ListedNode | undefined {
    return this.#trustList.nodes.find((node) => node.id === id);
  }

  nodeWith(key: Buffer): ListedNode | undefined {
    return this.#trustList.nodes.find((node) => node.key.equals(key));
  }

  /**
   * What the holder of a certificate counts as now, or undefined for a guest. An earlier authority is good enough for a
   * device, whose certificate gets it only a channel: its rights come from the catalog and from tickets.
   */
  recognise(shown: Certificate | undefined): Enrolment | undefined {
    if (!shown) return undefined;
    const { authorities, removedNodes } = this.#trustList;
    const isGood =
      shown.role === 'user'
        ? !this.#barred.has(shown.id) && authorities.some((one) => one.equals(shown.authority))
        : !removedNodes.includes(shown.id) && this.authority.equals(shown.authority);
    return this.nodeWith(shown.key) ?? (isGood ? shown : undefined);
  }
}
