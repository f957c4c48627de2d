/** What goes around every message of the consensus. */
import { type Infer, optional, struct, uint } from '../../base/codec.js';
import { checksumCodec, messageCodec } from '../../group/index.js';

const head = struct({ slot: uint, checksum: checksumCodec });

/** One without a message only tells a member of a newer history, or of a fork. */
export const envelopeCodec = struct({
  epoch: uint,
  from: uint,
  message: optional(messageCodec),
  head: optional(head),
  /** The receiver has sent this head, which is not of the sender's history. */
  fork: optional(head),
  /** There if the sender leads: its ballot, and how many voters it has. */
  lead: optional(struct({ term: uint, voterCount: uint })),
});

export type ConsensusEnvelope = Infer<typeof envelopeCodec>;
