/** Who makes a call or a command. */
import type { Subject } from '../../security/access.js';

export interface User extends Subject {
  id: number;
  principal: string | undefined;
  /** With the setting taken into account. */
  quotaBytes: number | undefined;
}

export interface TokenRow {
  id: number;
  user: number;
  maker: number;
  name: string;
  isReadOnly: number;
  createdMs: number;
  expiresMs: number;
  /** Of a share link. */
  entry: Buffer | null;
  use: 'any' | 'once' | 'used';
}

/** A user at one of their devices. */
export interface Actor extends User {
  device: number;
  /** Set if a gateway acts for them. The device is then the one that made the token. */
  token?: TokenRow;
}
