/** A sandbox with one mount, for the tests of the core. */
import assert from 'node:assert/strict';
import { open } from 'node:fs/promises';
import { KiB } from '../support/data-checks.js';
import { useMount } from '../support/mount.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

export const FILES = { kind: 'files', dataServers: 2, stripeUnit: 64 * KiB };
export const FLEX = { kind: 'flexfiles' };
export const FILES_LAYOUT_BIT = 3;
export const data = seeded('core').bytes(256 * KiB);

export async function useCluster(t, config, options = 'smallfile=0') {
  const sandbox = await useSandbox(t, config);
  const mount = await useMount(t, sandbox.source, [...sandbox.mountOptions, options]);
  t.afterEach(async ({ name }) => {
    await sandbox.release();
    assert.deepEqual(await sandbox.violations(), [], `no rule is broken: ${name}`);
    await sandbox.resetCounters();
  });
  const counters = async () => (await sandbox.counters()).mds;
  const served = async (operation) => (await counters()).operations[operation] ?? 0;
  /** An open file whose layout is held. */
  const holding = async (t, name) => {
    const file = await open(mount.path(name), 'w');
    t.teardown(() => file.close());
    await file.write(data);
    await file.sync();
    return file;
  };
  return { sandbox, mount, served, holding, throughMds: async () => (await counters()).written };
}
