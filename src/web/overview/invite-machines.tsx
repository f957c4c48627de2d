import { Field, TtlField, openSecretForm, Secret, Checkbox, perform } from '../ui/forms.js';

export function openInviteMachines(): void {
  openSecretForm(
    'Add machines',
    'Make an invite',
    async (typed) => {
      if (!/^\s*\d{1,9}\s*$/.test(typed('uses')))
        throw new Error('How many machines? Give a whole number.');
      const invite = await perform('inviteNode', {
        uses: Number(typed('uses')),
        ttl: typed('ttl'),
        storageOnly: typed('storage') !== '',
      });
      return (
        <>
          <Secret
            label="Run this on each machine"
            text={`sudo lanstore service install --join ${invite}`}
          />
          <p class="muted">
            Add <code>--zone ROOM</code> to name its room, and <code>--capacity 200G</code> to limit
            its disk. Whoever has the invite can add a machine, and it is shown only now.
          </p>
        </>
      );
    },
    <>
      <Field label="How many" name="uses" defaultValue="1" inputMode="numeric" required hasFocus />
      <TtlField />
      <Checkbox name="storage">
        Storage only: they hold encrypted data, and no names or keys. For PCs that anyone can open.
      </Checkbox>
    </>,
  );
}
