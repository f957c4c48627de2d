/** Production endpoints with a small service, on the simulated LAN or on any other network. */
import { onAbort } from '../../src/base/abort.js';
import type { Clock } from '../../src/base/clock.js';
import * as c from '../../src/base/codec.js';
import { LanStoreError } from '../../src/base/errors.js';
import { blake3 } from '../../src/base/hash.js';
import { MIB } from '../../src/base/limits.js';
import type { Random } from '../../src/base/random.js';
import { NO_BYTES } from '../../src/mcast/channel/channel.js';
import type {
  Connection,
  RpcRequest,
  OutgoingPayload,
  Service,
} from '../../src/mcast/connection.js';
import { Kind } from '../../src/mcast/datagram.js';
import { Endpoint } from '../../src/mcast/endpoint.js';
import type { Credentials } from '../../src/mcast/endpoint-parts.js';
import type { Network } from '../../src/mcast/network.js';
import { Trust } from '../../src/security/trust.js';
import { certify } from '../../src/security/credentials.js';
import { authorityFrom, clusterKeysFrom, identityFrom } from '../../src/security/keys.js';
import { VirtualClock } from '../sim/clock.js';
import { type Faults, type Hardware, VirtualLan, type VirtualSocket } from '../sim/network.js';
import { SeededRandom } from '../sim/random.js';

export type Role = 'member' | 'user' | 'guest';

export const Method = {
  echo: 1,
  /** Answers with the hash of the body. */
  digest: 2,
  /** Answers with as much content as the head asks for. */
  fetch: 3,
  /** Answers when the test lets it. */
  hold: 4,
  refuse: 5,
} as const;

const CONTENT = new SeededRandom('content').bytes(16 * MIB);

export function content(bytes: number, start = 0): Buffer {
  return CONTENT.subarray(start, start + bytes);
}

export function credentialsFor(clusterSeed: Buffer, role: Role, random: Random): Credentials {
  const keyPair = identityFrom(random.bytes(32)).channel;
  const certificate =
    role === 'guest'
      ? undefined
      : certify(
          { key: keyPair.publicKey, role, id: 1, user: keyPair.publicKey.readUInt32LE() },
          authorityFrom(clusterSeed),
        );
  return { trust: new Trust(clusterKeysFrom(clusterSeed)), keyPair, certificate };
}

export class TestService implements Service {
  readonly requests: RpcRequest[] = [];
  readonly told: Buffer[] = [];
  /** Each lets one `hold` answer. */
  readonly held: (() => void)[] = [];

  async onRequest(request: RpcRequest): Promise<OutgoingPayload> {
    const { method, head, body, signal } = request;
    this.requests.push(request);
    if (method === Method.echo) return { head, body: Buffer.from(body) };
    if (method === Method.digest) return { head: blake3(body), body: NO_BYTES };
    if (method === Method.fetch) return { head: NO_BYTES, body: content(c.decode(c.uint, head)) };
    if (method !== Method.hold) throw new LanStoreError('no-space', 'The disk is full.');
    await new Promise<void>((resolve, reject) => {
      this.held.push(resolve);
      onAbort(signal, reject);
    });
    return { head: NO_BYTES, body: NO_BYTES };
  }

  onTell(_method: number, head: Buffer): void {
    this.told.push(Buffer.from(head));
  }
}

export class Machine<N extends Network = VirtualSocket> {
  readonly endpoint: Endpoint;
  readonly service = new TestService();
  readonly key: Buffer;

  constructor(
    readonly network: N,
    readonly credentials: Credentials,
    role: Role,
    parts: { clock: Clock; random: Random; bulkBytes?: number },
  ) {
    this.key = credentials.keyPair.publicKey;
    this.endpoint = new Endpoint({ ...parts, network, credentials });
    if (role === 'member') this.endpoint.serve(this.service, () => undefined);
  }

  dial(node: Machine<Network>): Promise<Connection> {
    this.endpoint.book.learn({ key: node.key, addresses: node.network.addresses() });
    return this.endpoint.connect(node.key);
  }
}

type Build = Partial<Hardware> & { bulkBytes?: number };

export class Lab {
  readonly clock = new VirtualClock();
  readonly random: SeededRandom;
  readonly lan: VirtualLan;
  readonly #clusterSeed: Buffer;

  constructor(faults: Partial<Faults> = {}, seed = 1) {
    this.random = new SeededRandom(seed);
    this.lan = new VirtualLan(this.clock, this.random.fork('lan'), faults);
    this.#clusterSeed = this.random.bytes(32);
  }

  add(role: Role, build: Build = {}, credentials = this.credentials(role)): Machine {
    const parts = { clock: this.clock, random: this.random, bulkBytes: build.bulkBytes };
    return new Machine(this.lan.attach(build), credentials, role, parts);
  }

  credentials(role: Role): Credentials {
    return credentialsFor(this.#clusterSeed, role, this.random);
  }

  connect(caller: Machine, node: Machine): Promise<Connection> {
    return this.clock.finish(caller.dial(node));
  }

  /** A node, and a client that is connected to it. */
  async pair(nodeBuild: Build = {}, clientBuild: Build = {}) {
    const node = this.add('member', nodeBuild);
    const client = this.add('user', clientBuild);
    return { node, client, connection: await this.connect(client, node) };
  }

  /** Kills a node without a goodbye, and starts it with the same key and address. */
  restart(node: Machine): Machine {
    node.network.isPlugged = false;
    void node.endpoint.close();
    return new Machine(this.lan.attach({}, node.network.address), node.credentials, 'member', {
      clock: this.clock,
      random: this.random,
    });
  }

  /** How many virtual milliseconds the work takes. */
  async time(work: Promise<unknown>): Promise<number> {
    const startMs = this.clock.nowMs();
    await this.clock.finish(work);
    return this.clock.nowMs() - startMs;
  }
}

export function isPiece(datagram: Buffer): boolean {
  return datagram[2] === Kind.piece || datagram[2] === Kind.askingPiece;
}

/** Each of these resolves to whether the right bytes arrived. */
export async function echo(
  connection: Connection,
  head: Buffer,
  body = NO_BYTES,
): Promise<boolean> {
  const response = await connection.call(Method.echo, { head, body });
  return response.head.equals(head) && response.body.equals(body);
}

export async function upload(connection: Connection, bytes: number): Promise<boolean> {
  const { head } = await connection.call(Method.digest, { head: NO_BYTES, body: content(bytes) });
  return head.equals(blake3(content(bytes)));
}

export async function download(
  connection: Connection,
  bytes: number,
  signal?: AbortSignal,
): Promise<boolean> {
  const request = { head: c.encode(c.uint, bytes), body: NO_BYTES };
  return (await connection.call(Method.fetch, request, signal)).body.equals(content(bytes));
}

export function hold(connection: Connection, bytes = 0, signal?: AbortSignal): Promise<unknown> {
  return connection.call(Method.hold, { head: NO_BYTES, body: content(bytes) }, signal);
}
