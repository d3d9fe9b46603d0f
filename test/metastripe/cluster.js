import { setTimeout as sleep } from 'node:timers/promises';
import { useMount } from '../support/mount.js';
import { useSandbox } from '../support/sandbox.js';

export const SERVERS = ['meta0', 'meta1', 'meta2'];

export const numbered = (count, prefix = 'file') => Array.from({ length: count }, (_, number) => `${prefix}-${number}`);

/** Three servers hold the names. The MDS holds none, so whatever it is asked about a name is a fallback. */
export async function useCluster(t, { striping, options = [], ...config } = {}) {
  const layouts = [{ kind: 'metastripe', servers: SERVERS.length, includesMds: false, ...striping }];
  const sandbox = await useSandbox(t, { layouts, ...config });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, options]);

  /** How often each server has been sent an operation since the counters were reset. Zeros are left out. */
  async function sent(operation) {
    const counts = Object.entries(await sandbox.counters()).map(([name, { operations }]) => [
      name,
      operations[operation],
    ]);
    return Object.fromEntries(counts.filter(([, count]) => count > 0));
  }

  /** Names that `server` would hold in a directory. */
  async function namesOn(server, directory, prefix) {
    const names = numbered(64, prefix);
    const holders = await sandbox.holdersOf(directory, names);
    return names.filter((_, index) => holders[index] === server).map((name) => `${directory}/${name}`);
  }

  return { sandbox, mount, sent, namesOn };
}

/** A control that changes the stripe count and the hash. The directory may have gone since it was picked. */
export function restripe(sandbox, random, path) {
  const hash = random.pick(['cityHash64', 'linuxDcache', 'rjenkins', 'cityHash32']);
  return sandbox.restripe(path, { stripes: random.between(1, 6), hash, seed: random.below(2 ** 32) }).catch((error) => {
    if (!error.message.includes('no file named')) throw error;
  });
}

/** Runs `act` over and over, with short pauses, for as long as `work` takes. */
export async function meanwhile(act, work) {
  let isDone = false;
  const acting = async () => {
    for (; !isDone; await sleep(20)) await act();
  };
  await Promise.all([
    acting(),
    work().finally(() => {
      isDone = true;
    }),
  ]);
}
