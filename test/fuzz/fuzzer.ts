import { damage } from '../sim/damage.js';
import type { SeededRandom } from '../sim/random.js';
import { type Target, tryInput } from './targets.js';

const INPUTS_PER_TURN = 200;
/** For each target. They count toward the memory cap, at about half a MiB for each one more. */
const MAX_KEPT = 100;
const MAX_INPUT_BYTES = 20_000;
const WORDS = ['/..', '/', '\0', '%', "'", '9', '0', '-', ':', '𝕏', 'e\u0301', '__proto__', '\n'];

/** Damages each target's samples. An input that is accepted, or refused in a new way, is damaged further. */
export class Fuzzer {
  readonly counts = { inputs: 0, accepted: 0 };
  /** One for each target and kind of failure. */
  readonly findings = new Map<string, { target: string; input: string; error: string }>();
  readonly #kept = new Map<Target, Buffer[]>();
  readonly #refusals = new Set<string>();

  constructor(
    private readonly targets: Map<string, Target>,
    private readonly random: SeededRandom,
  ) {}

  async turn(): Promise<void> {
    const { random } = this;
    for (const [name, target] of this.targets) {
      const kept = this.#kept.get(target) ?? [];
      this.#kept.set(target, kept);
      for (
        let count = (INPUTS_PER_TURN * target.samples.length) / (target.weight ?? 1);
        count > 0;
        count--
      ) {
        const input = this.#mutate(
          random.pick(kept.length > 0 && random.chance(0.7) ? kept : target.samples),
          target,
        );
        const { refused, bug } = await tryInput(target, input);
        const kindOf = (text: string) => `${name}: ${text.replace(/".*|\d+/gs, '').slice(0, 40)}`;
        this.counts.inputs++;
        this.counts.accepted += Number(refused === undefined && !bug);
        if (bug)
          this.findings.set(kindOf(String(bug)), {
            target: name,
            input: input.toString('base64'),
            error: String(bug),
          });
        else if (
          input.length > 0 &&
          (refused === undefined || !this.#refusals.has(kindOf(refused)))
        )
          kept[kept.length < MAX_KEPT ? kept.length : random.below(MAX_KEPT)] = input;
        if (refused !== undefined && this.#refusals.size < 100_000)
          this.#refusals.add(kindOf(refused));
      }
    }
  }

  #mutate(bytes: Buffer, { samples }: Target): Buffer {
    const { random } = this;
    const at = random.below(bytes.length);
    const other = random.pick(samples);
    const insert = (part: Buffer, replaced = 0) =>
      Buffer.concat([bytes.subarray(0, at), part, bytes.subarray(at + replaced)]);
    const word = Buffer.from(random.pick(WORDS));
    const ways = [
      () => damage(bytes, random),
      () => damage(bytes, random),
      () => insert(word, word.length),
      () => insert(Buffer.alloc(word.length * 2 ** random.below(12), word)),
      () => Buffer.concat([bytes.subarray(0, at), other.subarray(random.below(other.length))]),
      // A small number becomes one of eight bytes, and the outermost length follows.
      () => {
        const grown = insert(
          Buffer.from([0xff, ...random.bytes(6), random.pick([0, 0x0f, 0x1f, 0x20]), 0]),
          1,
        );
        for (let index = 0; index < at; index++)
          if (index + 1 + bytes[index] === bytes.length) grown[index] += 8;
        return grown;
      },
    ];
    return random.pick(ways)().subarray(0, MAX_INPUT_BYTES);
  }
}
