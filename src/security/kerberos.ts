/**
 * Both ends of a Kerberos login. After the usual mutual authentication, each end wraps a hash of the channel's two
 * public keys in the Kerberos session key. That binds the login to the channel, so a ticket that is relayed to another
 * one fails.
 */
import { LanStoreError, messageOf } from '../base/errors.js';
import { derive } from '../base/hash.js';
import { addons } from '../base/system/addons.js';

/** A ticket is never fetched for another kind of service, whatever a node asks for. */
const SERVICE = /^lanstore\/([\w.-]+)@[^@/\s]+$/;

export function bindingOf(speaker: 'node' | 'device', deviceKey: Buffer, nodeKey: Buffer): Buffer {
  return derive(`kerberos binding of the ${speaker}`, deviceKey, nodeKey);
}

export function splitPrincipal(principal: string): { name: string; realm: string } {
  const at = principal.lastIndexOf('@');
  return { name: principal.slice(0, at), realm: principal.slice(at + 1) };
}

/** The HOST of `lanstore/HOST@REALM`. */
export function hostOfService(service: string): string | undefined {
  return SERVICE.exec(service)?.[1];
}

/** The part of the `kerberos` package that we use. Tokens are in base64. */
interface KerberosPackage {
  GSS_MECH_OID_KRB5: number;
  GSS_C_MUTUAL_FLAG: number;
  GSS_C_INTEG_FLAG: number;
  initializeClient(
    service: string,
    options: { mechOID: number; flags: number },
  ): Promise<{
    contextComplete: boolean;
    step(token: string): Promise<string | null>;
    wrap(message: string, options: { user: string }): Promise<string>;
    unwrap(token: string): Promise<string>;
  }>;
}

export interface InitiatedContext {
  token: Buffer;
  /** Throws unless the service itself has made the reply, and wrapped `theirs` as its proof. Returns our proof. */
  finish(reply: Buffer, proof: Buffer, theirs: Buffer, ours: Buffer): Promise<Buffer>;
}

/** Returns the function that begins a login at the client. Throws at once if the `kerberos` package is missing. */
export function kerberosInitiator(): (host: string) => Promise<InitiatedContext> {
  const kerberos = addons.kerberos() as KerberosPackage | Error;
  if (kerberos instanceof Error) {
    throw new LanStoreError(
      'unavailable',
      'Kerberos needs the optional package "kerberos". Install libkrb5-dev (Debian) or krb5-devel (Fedora), and then LanStore again. Or log in with an invite.',
      { cause: kerberos },
    );
  }
  const bytesOf = (text: string | null): Buffer => Buffer.from(text ?? '', 'base64');
  return async (host) => {
    const client = await kerberos.initializeClient(`lanstore@${host}`, {
      mechOID: kerberos.GSS_MECH_OID_KRB5,
      flags: kerberos.GSS_C_MUTUAL_FLAG | kerberos.GSS_C_INTEG_FLAG,
    });
    const token = await client.step('').catch((error: unknown) => {
      throw new LanStoreError(
        'denied',
        `Cannot get a Kerberos ticket for lanstore/${host}: ${messageOf(error)}. Run "kinit", and check that this PC's clock is right.`,
      );
    });
    return {
      token: bytesOf(token),
      async finish(reply, proof, theirs, ours) {
        const isProven = async (): Promise<boolean> => {
          await client.step(reply.toString('base64'));
          return (
            client.contextComplete &&
            bytesOf(await client.unwrap(proof.toString('base64'))).equals(theirs)
          );
        };
        if (reply.length === 0 || !(await isProven().catch(() => false)))
          throw new LanStoreError(
            'denied',
            `The node could not prove that it is lanstore/${host}, so you have not been logged in. Tell an admin.`,
          );
        // The package wraps only in the form of RFC 4752: four bytes, and then a name. It reads eight.
        return bytesOf(
          await client.wrap(Buffer.alloc(8).toString('base64'), { user: ours.toString('hex') }),
        );
      },
    };
  };
}

/** The addon in native/gss.c. The `kerberos` package cannot wrap or unwrap at the accepting end. */
interface Acceptor {
  serviceOf(keytab: string): string;
  accept(
    keytab: string,
    token: Buffer,
  ): { context: object; reply: Buffer; client: string; service: string };
  wrap(context: object, message: Buffer): Buffer;
  unwrap(context: object, token: Buffer): Buffer;
}

export interface AcceptedContext {
  principal: string;
  reply: Buffer;
  wrap(message: Buffer): Buffer;
  unwrap(token: Buffer): Buffer;
}

export interface Keytab {
  service: string;
  accept(token: Buffer): AcceptedContext;
}

/** Runs a step of accepting a ticket, and turns its failure into `denied`. */
function orDenied<T>(step: () => T): T {
  try {
    return step();
  } catch (error) {
    throw new LanStoreError('denied', `The Kerberos ticket was refused: ${messageOf(error)}.`);
  }
}

export function openKeytab(path: string): Keytab {
  const gss = addons.gss() as Acceptor | Error;
  if (gss instanceof Error)
    throw new LanStoreError(
      'unavailable',
      '--keytab needs an addon that was not built. Install libkrb5-dev (Debian) or krb5-devel (Fedora), and then LanStore again.',
    );
  let service: string;
  try {
    service = gss.serviceOf(`FILE:${path}`);
  } catch (error) {
    throw new LanStoreError(
      'invalid-argument',
      `Cannot use the keytab ${path}: ${messageOf(error)}.`,
    );
  }
  if (hostOfService(service) === undefined)
    throw new LanStoreError(
      'invalid-argument',
      `${path} is a keytab of ${service}. Give one that holds only lanstore/NAME, such as lanstore/lab.example.org.`,
    );
  return {
    service,
    accept: (token) =>
      orDenied(() => {
        const { context, reply, client, service: asked } = gss.accept(`FILE:${path}`, token);
        if (asked !== service) throw new Error(`It is for ${asked}`);
        return {
          principal: client,
          reply,
          wrap: (message) => orDenied(() => gss.wrap(context, message)),
          unwrap: (wrapped) =>
            Buffer.from(orDenied(() => gss.unwrap(context, wrapped)).toString('latin1', 4), 'hex'),
        };
      }),
  };
}
