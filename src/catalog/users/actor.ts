/** Who makes a call or a command. */
import type { Subject } from '../../security/access.js';

export interface User extends Subject {
  id: number;
  principal: string | undefined;
  /** The user's own quota, or else the default. It is undefined if there is no limit. */
  quotaBytes: number | undefined;
}

export interface TokenRow {
  id: number;
  user: number;
  /** The device that made the token. */
  maker: number;
  name: string;
  isReadOnly: number;
  createdMs: number;
  expiresMs: number;
  /** For a share link, the id of the entry that it opens. */
  entry: Buffer | null;
  use: 'any' | 'once' | 'used';
}

/** A user at one of their devices. */
export interface Actor extends User {
  device: number;
  /** Set if a gateway acts for them. The device is then the one that made the token. */
  token?: TokenRow;
}
