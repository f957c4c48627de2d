import t from 'tap';
import { MIB } from '../../../src/base/limits.js';
import { autoMargin } from '../../../src/catalog/cluster/settings.js';
import { GroupRanking } from '../../../src/node/placement/groups.js';
import { RepairPolicy } from '../../../src/node/repair/repair-policy.js';
import { DEFAULT_POLICY } from '../../../src/protocol/availability.js';
import { SeededRandom } from '../../sim/random.js';

t.test('in any cluster, the plans for a pack come to an end, with its zones kept', async (t) => {
  const faults: string[] = [];
  let planCount = 0;
  for (let seed = 1; seed <= 1500; seed++) {
    const random = new SeededRandom(seed);
    const count = 4 + random.below(36);
    const zones = random.pick([0, 0, 3, 4, 6]);
    const offShare = random.pick([0, 0, 0.3]);
    const fullShare = random.pick([0, 0, 0.1]);
    const machines = Array.from({ length: count }, (_, id) => ({
      id,
      name: `pc-${id}`,
      zone: zones === 0 ? '' : `room-${random.below(zones)}`,
      standing: 'active' as const,
      isUp: !random.chance(offShare),
      absentMs: 0,
      saidGoodbye: true,
      isReliable: true,
      capacityBytes: 1000 * MIB,
      freeBytes: random.chance(fullShare) ? 0 : 1000 * MIB,
    }));
    const basis = {
      machines,
      fixedCode: undefined,
      margin: autoMargin(count),
      maxOverhead: 2,
      learntCode: random.chance(0.3) ? { k: 20, m: 12 } : undefined,
      alwaysOn: new Set([0, 1, 2]),
      seldomOn: new Set<number>(),
      hasGroups: true,
    };
    const ranking = new GroupRanking(machines);
    const policyNow = () =>
      new RepairPolicy({
        machines: machines.map((machine) => ({ ...machine })),
        basis,
        ranking,
        repairAfterMs: 1e9,
        ledMs: 1e8,
        stableMs: 1e8,
        recentChanges: 0,
        random,
      });
    const width = 2 + random.below(count - 1);
    const m = Math.min(width - 1, Math.ceil(width / random.pick([3, 4, 5])));
    const policy = random.chance(0.2)
      ? { available: 'always' as const, margin: 2 }
      : DEFAULT_POLICY;
    const pack = {
      number: seed,
      bytes: MIB,
      k: width - m,
      m,
      shardBytes: MIB / (width - m),
      isOpen: false,
      shards: random.sample(machines, width).map(({ id }) => ({ node: id, isInvalid: false })),
      assignment: { group: random.below(1024), policy },
    };
    let steps = 0;
    for (let plan; steps < 50 && (plan = policyNow().plan(pack)); steps++) {
      if (plan.code) Object.assign(pack, plan.code, { shards: [], shardBytes: MIB / plan.code.k });
      for (const { index, node } of plan.targets) pack.shards[index] = { node, isInvalid: false };
    }
    planCount += steps;
    const isIdeal = offShare + fullShare === 0 && policyNow().layoutOf(policy).keepsZones;
    if (steps === 50) faults.push(`${seed} never ends`);
    if (isIdeal && policyNow().isExposed(pack)) faults.push(`${seed} stays in one zone`);
    if (new Set(pack.shards.map(({ node }) => node)).size < pack.k + pack.m)
      faults.push(`${seed} shares a node`);
  }
  t.same(faults, []);
  t.ok(planCount > 1000);
});
