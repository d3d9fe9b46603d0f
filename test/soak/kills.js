/**
 * The faults that end a daemon, in the form of support/model/faults.js. They excuse nothing: no call may be done twice,
 * and no lock be lost.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { allEnded } from '../../dist/support/async.js';
import { KiB } from '../support/data-checks.js';
import { endsWithin, PATH, withExposedFile } from '../support/model/network.js';
import { daemonsOf } from '../support/mount.js';
import { eventually } from '../support/process.js';

/** Most of the pause is the start of Node. From its first connection on, a successor takes about this long. */
const TAKEOVER_MS = 80;
/** For a client to recover from a fault that takes no time. */
const RECOVERY_MS = 40;
/** The longest silence of a fault. */
const SILENCE_MS = 1800;
/** For a write to reach its devices. It is less than the model's `iotimeo`. */
const SENDING_MS = 300;
const LIMIT_MS = 60_000;

/** Kills the daemon. `meanwhile` runs at some moment of the takeover. */
async function interruptTakeover({ random, side: { mount, link } }, meanwhile) {
  const delayMs = random.chance(0.3) ? undefined : random.below(TAKEOVER_MS);
  const replaced = mount.crash();
  const moment =
    delayMs === undefined ? sleep(20) : Promise.race([link.nextConnection(), replaced]).then(() => sleep(delayMs));
  await allEnded([replaced, moment.then(meanwhile)]);
}

async function killSuccessor(scene) {
  const { mount } = scene.side;
  const first = mount.currentPid();
  let second;
  await interruptTakeover(scene, async () => {
    second = await eventually('a successor', () => daemonsOf(mount.dir).find((pid) => pid !== first));
    process.kill(second, 'SIGKILL');
  });
  await eventually('a third daemon', () => mount.currentPid() !== second, LIMIT_MS);
}

/** While the other fault lasts, or while the client recovers from it. */
async function killAmidFault({ random, side, strikeAnother, note }) {
  const [amidMs, afterMs] = [random.below(SILENCE_MS), random.below(RECOVERY_MS)];
  const struck = strikeAnother();
  const killed = Promise.race([sleep(amidMs), struck.then(() => sleep(afterMs))]).then(() => {
    note('the kill');
    return side.mount.crash();
  });
  await allEnded([struck, killed]);
}

/** The file has lost one component, and another misses its share of the write that is under way at the death. */
function killAmidDegradedWrite(scene) {
  const { sandbox, random, side, alone } = scene;
  const devices = Object.keys(sandbox.servers).filter((name) => name !== 'mds');
  const lost = random.below(devices.length);
  const torn = random.pick(devices.filter((_, index) => index !== lost));
  const part = { offset: random.below(800 * KiB), length: random.between(1, 200 * KiB) };
  const tear = async (fill) => {
    // An error that is still to come would be a second loss, which the parity need not bear.
    await sandbox.release(devices);
    await sandbox.loseComponents(PATH, [lost]);
    await sandbox.inject(torn, { operation: 'write', status: 'IO', reply: 'hold' });
    const filled = fill(part);
    await endsWithin(SENDING_MS, filled);
    await allEnded([side.mount.crash(), sandbox.release(torn), filled]);
  };
  return alone(() => withExposedFile(scene, tear));
}

const KILLS = {
  kill: { share: 0.25, strike: ({ side }) => side.mount.crash() },
  'kill amid another fault': { share: 0.35, strike: killAmidFault },
  'kill, and a fault in the pause': { share: 0.25, strike: (scene) => interruptTakeover(scene, scene.strikeAnother) },
  'kill of the successor too': { share: 0.15, strike: killSuccessor },
  'kill amid a degraded write': { share: 0.15, needsParity: true, strike: killAmidDegradedWrite },
};

/** `count` is how many a deck has, of all kinds together. Those that need parity come on top. */
export const kills = (count, hasParity) =>
  Object.fromEntries(
    Object.entries(KILLS)
      .filter(([, { needsParity }]) => hasParity || !needsParity)
      .map(([kind, { share, strike }]) => [kind, { weight: count * share, strike, endsDaemon: true }]),
  );

export const isKill = (kind) => kind in KILLS;
