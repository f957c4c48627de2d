import * as c from '../../src/base/codec.js';
import { hasCode, present } from '../../src/base/errors.js';
import { derive } from '../../src/base/hash.js';
import { splitPath } from '../../src/base/paths.js';
import { parseDuration, parseSize } from '../../src/base/values/units.js';
import { formatXml, parseXml } from '../../src/base/xml.js';
import { Catalog } from '../../src/catalog/catalog.js';
import { checkSetting } from '../../src/base/values/setting-values.js';
import { parseConfig } from '../../src/cli/options/config-file.js';
import { parseIf } from '../../src/gateway/dav/if-header.js';
import { HttpError } from '../../src/gateway/http/http-error.js';
import { Channel } from '../../src/mcast/channel/channel.js';
import { envelopeCodec as messageEnvelope } from '../../src/mcast/connection.js';
import { noticeCodec } from '../../src/mcast/datagram.js';
import { framesCodec } from '../../src/mcast/channel/frames.js';
import { greetingCodec } from '../../src/mcast/handshakes.js';
import { parsePeer } from '../../src/mcast/peer-option.js';
import {
  beaconCodec,
  decodeStream,
  encodeBeacon,
  encodeParts,
} from '../../src/mcast/stream-datagram.js';
import { Consensus } from '../../src/node/log/consensus.js';
import { envelopeCodec as consensusEnvelope } from '../../src/node/log/envelope.js';
import { decodeShardHeader, encodeShardHeader } from '../../src/persist/shards/shard-file.js';
import { calls } from '../../src/protocol/calls.js';
import { proposalCodec } from '../../src/protocol/commands.js';
import { checkGrantee } from '../../src/security/names.js';
import { DirectionKeys } from '../../src/security/channel-keys.js';
import { readCertificate } from '../../src/security/credentials.js';
import { parseInvite } from '../../src/security/invite.js';
import { parseHours } from '../../src/base/values/clock-times.js';
import { parseDays, parseUntil } from '../../src/base/values/dates.js';
import { formatSchedule } from '../../src/security/schedule.js';
import { checkTicket } from '../../src/security/tickets.js';
import { trustListCodec } from '../../src/security/trust.js';
import { recordCalls } from '../protocol/recording.js';

/** Every decoder of ours that reads from outside, with real input to start from. */

export interface Target {
  samples: Buffer[];
  /** Throws anything but an expected error of ours only for a bug. */
  run(input: Buffer): unknown;
  /** Each run takes this many times as long as a decoder's. */
  weight?: number;
}

/** Keeps some of what passes through a method while `work` runs. */
function tap<T extends object>(
  prototype: T,
  name: keyof T,
  pick: (result: unknown, ...args: Buffer[]) => unknown,
) {
  const original = prototype[name] as (...args: Buffer[]) => unknown;
  const samples = new Map<number, Buffer>();
  prototype[name] = function (this: T, ...args: Buffer[]) {
    const result = original.apply(this, args);
    const sample = pick(result, ...args);
    if (Buffer.isBuffer(sample) && sample.length < 1300)
      samples.set(sample.length, Buffer.from(sample));
    return result;
  } as T[keyof T];
  return () => ((prototype[name] = original as T[keyof T]), [...samples.values()]);
}

export async function fuzzTargets(): Promise<Map<string, Target>> {
  const taps = [
    tap(DirectionKeys.prototype, 'openDatagram', (plain) => plain),
    tap(Consensus.prototype, 'receive', (_, bytes) => bytes),
    tap(Channel.prototype, 'sendNote', (_, head) => head),
  ];
  const { sim, recorded, requestOf } = await recordCalls();
  const [frames, consensus, envelopes] = taps.map((stop) => stop());
  const { catalog, trust, endpoint } = sim.leader.node.context;
  const targets = new Map<string, Target>();
  const codec = <T>(name: string, one: c.Codec<T>, ...samples: Buffer[]) =>
    // What has been read must be fit to be written, as the leader does with a request.
    targets.set(name, {
      samples,
      run: (input) => c.decode(one, c.encode(one, c.decode(one, input))),
    });
  const text = (name: string, parse: (typed: string) => unknown, ...samples: string[]) =>
    targets.set(name, {
      samples: samples.map((one) => Buffer.from(one)),
      run: (input) => parse(input.toString()),
    });

  for (const [name, { method, request, response }] of Object.entries(calls)) {
    codec<unknown>(`${name} request`, request, requestOf(method).head);
    codec<unknown>(`${name} response`, response, present(recorded.get(method)).response);
  }
  const proposals = [...sim.leader.log.proposalsFrom(1)].flatMap(({ value }) =>
    value.kind === 'command' ? value.command : [],
  );
  codec('log entry', proposalCodec, ...proposals);
  codec('frames', framesCodec, ...frames);
  codec(
    'message',
    messageEnvelope,
    ...envelopes,
    c.encode(messageEnvelope, { kind: 'failure', call: 1, code: 'busy', message: 'no' }),
  );
  codec('consensus', consensusEnvelope, ...consensus);
  codec('trust list', trustListCodec, c.encode(trustListCodec, trust.trustList));
  codec(
    'greeting',
    greetingCodec,
    c.encode(greetingCodec, {
      channel: 7,
      mtu: 1500,
      certificate: sim.admin.certificate,
      authority: trust.authority,
      protocol: endpoint.protocol,
    }),
  );
  codec(
    'notice',
    noticeCodec,
    c.encode(noticeCodec, { kind: 'hello', key: endpoint.key, term: 3, multicast: true }),
  );

  const written = c.decode(calls.writeShard.request, requestOf(calls.writeShard.method).head);
  targets.set('shard header', { samples: [encodeShardHeader(written)], run: decodeShardHeader });
  targets.set('certificate', {
    samples: [present(sim.admin.certificate)],
    run: (input) => readCertificate(input, endpoint.key),
  });
  targets.set('ticket', {
    samples: [written.ticket],
    run: (input) =>
      checkTicket(input, trust, {
        callerKey: endpoint.key,
        access: 'write',
        pack: written.pack,
        nowMs: 0,
        hasLeader: true,
      }),
    weight: 10,
  });
  const invite = await sim.do(sim.store.inviteNode());
  targets.set('invite', {
    samples: [Buffer.from(invite.slice(9), 'base64url').subarray(0, -4)],
    run: (input) =>
      parseInvite(
        `lanstore_${Buffer.concat([input, derive('invite checksum', input).subarray(0, 4)]).toString('base64url')}`,
      ),
  });
  targets.set('config file', {
    samples: [Buffer.from('data = "/x" # a\r\npeer = a:1, [::1]:2\nipv6: yes\ncapacity=5G\n')],
    run: (input) => parseConfig(input, 'f'),
  });
  text('days', (typed) => formatSchedule({ days: parseDays(typed) }), 'mon-fri,sun');
  text('hours', (typed) => formatSchedule({ hours: parseHours(typed) }), '08:00-18:30');
  text(
    'date',
    (typed) => formatSchedule(parseUntil(typed)),
    '2027-01-31',
    '9999-12-31T18:00:00.5+01:00',
  );
  text('time zone', (typed) => checkSetting('timezone', typed), 'Europe/Berlin');
  text('If header', parseIf, '</dav/a> (<urn:uuid:1> ["x"]) (Not <DAV:no-lock> [W/"y"])');
  text(
    'XML',
    (typed) => parseXml(formatXml(parseXml(typed))),
    '<?xml version="1.0"?><a xmlns="DAV:" xmlns:b="c"><b:d b:e="&lt;">f<![CDATA[<]]></b:d></a>',
  );
  const beacon = { member: 1, need: 5, rate: 9e6, relay: { term: 1, next: 70_000, isBusy: true } };
  const streamKey = sim.random.bytes(32);
  const ignore = () => undefined;
  codec('beacon', beaconCodec, c.encode(beaconCodec, beacon));
  targets.set('stream', {
    samples: [
      encodeBeacon(beacon, streamKey),
      encodeParts({ member: 1, pack: 2, stripe: 3, position: 4 }, sim.random.bytes(2000), 0, 2, 0),
    ],
    run: (input) => decodeStream(input, streamKey, 2, { onBeacon: ignore, onPart: ignore }),
  });
  text('grantee', checkGrantee, 'user:josé');
  text('size', parseSize, '1.5 GiB');
  text('duration', parseDuration, '1h 30m');
  text('path', splitPath, '/a/../b//é');
  text('peer', parsePeer, '[fe80::1%eth0]:7421', 'pc-1:7421');

  // Behind the decoders: a command that is well-formed and absurd must stop no member.
  const image = catalog.image();
  let copy = new Catalog(image);
  const fromUsers = proposals.filter((bytes) => c.decode(proposalCodec, bytes).device !== 0);
  const kinds = new Set(fromUsers.map((bytes) => c.decode(proposalCodec, bytes).command.kind));
  targets.set('command', {
    samples: fromUsers,
    weight: 20,
    run(input) {
      const { command } = c.decode(proposalCodec, input);
      // The leader checks these two before the log, and no user can send the other kinds.
      if (
        !kinds.has(command.kind) ||
        command.kind === 'setSetting' ||
        command.kind === 'commitPacks'
      )
        return;
      if (copy.appliedSlot > 500) {
        copy.close();
        copy = new Catalog(image);
      }
      const slot = copy.appliedSlot + 1;
      copy.apply(slot, {
        command,
        device: 1 + (input.length % 2),
        timeMs: 1e12,
        request: sim.random.bytes(16),
        seed: sim.random.bytes(16),
        localMs: 1e12,
      });
    },
  });

  const datagrams = new Map<string, Buffer>();
  sim.lan.intercept = ({ bytes }) => (
    datagrams.set(`${bytes[2]} ${bytes.length >> 4}`, Buffer.from(bytes)),
    bytes
  );
  await sim.do((await sim.login('dave')).store.writeFile('/home/dave/f', sim.random.bytes(20_000)));
  sim.lan.intercept = ({ bytes }) => bytes;
  const socket = sim.lan.attach();
  targets.set('datagram', {
    samples: [...datagrams.values()],
    weight: 50,
    async run(input) {
      socket.send(input.subarray(0, 1400), endpoint.network.addresses()[0]);
      await sim.clock.advance(1);
      if (sim.errors.length > 0) throw new Error(`A node has failed: ${sim.errors.shift()}`);
    },
  });
  return targets;
}

/** `refused` is the message of an expected error, and `bug` any other. */
export async function tryInput(
  target: Target,
  input: Buffer,
): Promise<{ refused?: string; bug?: unknown }> {
  try {
    await target.run(input);
    return {};
  } catch (error) {
    if (error instanceof HttpError && error.status < 500) return { refused: error.message };
    return hasCode(
      error,
      'malformed',
      'newer-format',
      'invalid-argument',
      'limit-exceeded',
      'denied',
      'ticket-expired',
    )
      ? { refused: error.message }
      : { bug: error };
  }
}
