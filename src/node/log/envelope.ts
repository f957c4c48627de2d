/** The envelope around every consensus message, with which members notice other epochs and other histories. */
import { type Infer, optional, struct, uint } from '../../base/codec.js';
import { checksumCodec, messageCodec } from '../../group/index.js';

const head = struct({ slot: uint, checksum: checksumCodec });

/** An envelope without a message only tells a member of a later epoch, or of a fork. */
export const envelopeCodec = struct({
  epoch: uint,
  from: uint,
  message: optional(messageCodec),
  /** The sender's last chosen slot, and its checksum. */
  head: optional(head),
  /** A head that the receiver has sent, and that is not of the sender's history. */
  fork: optional(head),
  /** Present if the sender leads: its ballot, and how many voters it has. */
  lead: optional(struct({ term: uint, voterCount: uint })),
});

export type ConsensusEnvelope = Infer<typeof envelopeCodec>;
