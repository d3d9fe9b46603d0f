/** Checks that the flex-files and files layouts share, through a real mount of the sandbox. */
import { open, readdir, readFile, writeFile } from 'node:fs/promises';
import { exerciseFile, KiB, MiB, sha256, writeSeededFile } from '../../support/data-checks.js';
import { useMount } from '../../support/mount.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { useSandbox } from '../../support/sandbox.js';

export const DATA = seeded('mounted').bytes(MiB + 4321);

/** A short time limit for a data server, for tests that wait it out. */
export const IMPATIENT = 'iotimeo=2';

/** A dead server must be given up for refusing connections, long before any time limit. */
export const TIME_LIMIT_BY_STRIKE = { freeze: IMPATIENT, kill: 'iotimeo=3600' };

export async function useCluster(t, layout, { options = [], ...config } = {}) {
  const sandbox = await useSandbox(t, { layouts: [{ stripeUnit: 64 * KiB, ...layout }], ...config });
  const mount = await useMount(t, sandbox.source, [...sandbox.mountOptions, 'smallfile=0', options].flat());
  const errorsReported = async () =>
    (await sandbox.reports('error')).flatMap(({ via, errors }) => errors.map((error) => ({ via, ...error })));
  return {
    kind: layout.kind,
    sandbox,
    mount,
    /** The value of one counter at each data server. */
    async perServer(pick) {
      const { mds: _, ...others } = await sandbox.counters();
      return Object.values(others).map(pick);
    },
    async throughMds() {
      const { read, written } = (await sandbox.counters()).mds;
      return read + written;
    },
    /** Has the server make a file, so that nothing of it is cached, and tells whether the mount reads it right. */
    async readsRight(name, data = DATA) {
      await sandbox.writeFile(name, data);
      return data.equals(await readFile(mount.path(name)));
    },
    /** Tells whether the server has the bytes once they have been written and closed. */
    async writesRight(name, data = DATA) {
      await writeFile(mount.path(name), data);
      return (await sandbox.sha256(name)) === sha256(data);
    },
    /** Reports travel in the background, so this waits until there are some, and they are `enough`. */
    errorsReported: (enough = () => true) =>
      eventually('the MDS to be told', async () => {
        const errors = await errorsReported();
        return errors.length > 0 && enough(errors) && errors;
      }),
  };
}

/** Random edits, a file from the server, and a hole: all right, all direct, and all within the rules. */
export async function checkDirect(t, { kind, sandbox, mount, readsRight }) {
  const edited = await exerciseFile(mount.path('edited'), { steps: 40, maxSize: MiB });
  t.equal(await sandbox.sha256('edited'), sha256(edited), 'the server sees the edits');
  t.ok(await readsRight('given'), "the server's file is read right");
  await sandbox.writeFile('sparse', 'start');
  await sandbox.truncate('sparse', MiB);
  t.ok(Buffer.concat([Buffer.from('start')], MiB).equals(await readFile(mount.path('sparse'))), 'a hole is zeros');
  const { bytes, fallbacks } = await mount.status();
  t.ok(bytes.read[kind] > DATA.length && bytes.written[kind] > 0);
  t.same([bytes.read.mds ?? 0, bytes.written.mds ?? 0, fallbacks], [0, 0, {}], 'nothing went through the MDS');
  t.same(await sandbox.violations(), []);
}

/** Writes 6 MiB, and calls `strike` after the second. */
export async function checkCopySurvives(t, { sandbox, mount }, strike) {
  const afterPiece = async (written) => {
    if (written !== 2 * MiB) return;
    await eventually('direct writes', async () => (await sandbox.counters()).ds0.written > 0);
    await strike();
  };
  const hash = await writeSeededFile(mount.path('copy'), 6 * MiB, { seed: 1, afterPiece });
  t.equal(await sandbox.sha256('copy'), hash, 'the server has the right bytes');
}

/** Leaves a WRITE waiting in a frozen ds0, writes other bytes there by another way, and thaws it. */
export async function checkNewerBytesStay(t, { sandbox, mount, perServer }) {
  const file = await open(mount.path('late'), 'w');
  const store = (text) => file.write(Buffer.alloc(4 * KiB, text), 0, 4 * KiB, 0).then(() => file.sync());
  const writesServed = async () => (await perServer(({ operations }) => operations.write))[0];
  try {
    await store('first');
    const writesBefore = await writesServed();
    await sandbox.freeze('ds0');
    const storing = store('older').then(() => 'the write');
    t.equal(await Promise.race([storing, readdir(mount.dir).then(() => 'the listing')]), 'the listing', 'ls is prompt');
    await storing;
    await store('newer');
    await sandbox.thaw('ds0');
    await eventually('the late WRITE to be served', async () => (await writesServed()) > writesBefore);
    t.same(await sandbox.readFile('late'), Buffer.alloc(4 * KiB, 'newer'));
  } finally {
    await file.close();
  }
}

export async function checkOneSetUpEach(t, { writesRight, perServer, throughMds }) {
  const names = Array.from({ length: 32 }, (_, index) => `writer-${index}`);
  t.notOk((await Promise.all(names.map((name) => writesRight(name, DATA.subarray(0, 256 * KiB))))).includes(false));
  t.same(await perServer(({ connections }) => connections), [1, 1, 1, 1]);
  t.same(await perServer(({ operations }) => operations.createSession ?? operations.null), [1, 1, 1, 1]);
  t.equal(await throughMds(), 0);
}

/** `faults` are pairs of what the log should say and what, if anything, to do to the MDS's replies. */
export async function checkNonsenseFallsBack(t, { sandbox, mount, writesRight, perServer }, faults) {
  for (const [index, [reason, fault]] of faults.entries()) {
    if (fault !== undefined) await sandbox.inject('mds', { ...fault, times: Infinity });
    t.ok(await writesRight(`nonsense-${index}`));
    const isReturned = async () => (await sandbox.layouts(`nonsense-${index}`)).length === 0;
    await t.resolves(eventually('the return', isReturned), 'the layout was returned');
    await eventually(`${reason} in the log`, () => reason.test(mount.log()));
    await sandbox.release();
  }
  t.notOk((await perServer(({ written }) => written)).some(Boolean), 'no data server was written');
}

export async function checkMultipath(t, cluster) {
  await checkCopySurvives(t, cluster, async () => {
    await cluster.sandbox.closeAddress('ds0', 0);
    await cluster.sandbox.resetConnections('ds0');
  });
  t.ok(await cluster.readsRight('given'));
  t.equal(await cluster.throughMds(), 0);
}
