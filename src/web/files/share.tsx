import type { Item, Me } from '../api.js';
import { TtlField, openSecretForm, Secret, Checkbox, perform } from '../ui/forms.js';
import { Notice } from '../ui/display.js';

export function mayShare({ type, restricted }: Item, me: Me): boolean {
  return !me.readOnly && !restricted && type !== 'symlink';
}

export function openShare({ path, name, type }: Item): void {
  const isFile = type === 'file';
  openSecretForm(
    `Share ${name}`,
    'Make a link',
    async (typed) => {
      const { secret, gateway } = await perform('share', {
        path,
        ttl: typed('ttl'),
        once: typed('once') !== '',
      });
      const isLoopback = /^(localhost|127\.[\d.]+|\[::1\])$/.test(location.hostname);
      const origin = (isLoopback ? gateway : undefined) ?? location.origin;
      return (
        <>
          <Secret
            label="Link"
            text={`${origin}/s/${secret}/${isFile ? encodeURIComponent(name) : ''}`}
          />
          {isLoopback && gateway === undefined && (
            <Notice level="warning">
              It opens only on this machine. For others, a node must serve a gateway, with{' '}
              <code>--http 0.0.0.0:8420</code>.
            </Notice>
          )}
          <p class="muted">It is shown only now. You can revoke it under Links.</p>
        </>
      );
    },
    <>
      <p>
        Whoever has the link can read {isFile ? 'this file' : 'this folder and all below it'}, with
        no account.
      </p>
      <TtlField />
      {isFile && <Checkbox name="once">Good for one download only</Checkbox>}
    </>,
  );
}
