import t from 'tap';
import { SeededRandom } from '../sim/random.js';
import { Fuzzer } from './fuzzer.js';
import { fuzzTargets, tryInput } from './targets.js';

const targets = await fuzzTargets();

t.test('every target takes its own samples', async (t) => {
  const refusing = [];
  for (const [name, target] of targets) {
    const { refused, bug } = await tryInput(target, target.samples[0]);
    if (bug ?? refused) refusing.push(name);
  }
  t.same(refusing, ['ticket'], "which is another key's");
});

t.test('damaged input is refused with an error of ours, or does no harm', async (t) => {
  const fuzzer = new Fuzzer(targets, new SeededRandom(1));
  await fuzzer.turn();
  t.same([...fuzzer.findings.values()], []);
  t.ok(fuzzer.counts.accepted > 1000 && fuzzer.counts.inputs > fuzzer.counts.accepted + 1000);
});

t.test('the fuzzer notices a decoder that reads past its input', async (t) => {
  const careless = {
    samples: [Buffer.from([1, 2, 3])],
    run: (input: Buffer) => input.readUInt8(input[0] ?? 0),
  };
  const fuzzer = new Fuzzer(new Map([['careless', careless]]), new SeededRandom(1));
  await fuzzer.turn();
  t.match([...fuzzer.findings.values()], [{ error: /RangeError/ }]);
});
