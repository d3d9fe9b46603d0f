/**
 * The sweep: fails each call of each operation once, with each kind of status that RFC 5661 allows for it, and with a
 * lost reply. The bytes must be on the server or the application must get an error, and a passing fault must give none.
 *
 * A scene is first rehearsed with no fault, to count its calls. The client runs in this process with no kernel in
 * between, and one sandbox serves all the cases of a layout, so that a case takes some tens of milliseconds.
 */
import assert from 'node:assert/strict';
import { within } from '../../dist/support/async.js';
import { KiB, MiB } from './data-checks.js';
import { startExport } from './export.js';
import { seeded } from './random.js';
import { startSandbox } from './sandbox.js';
import { expectData, FILE, SCENES } from './sweep/scenes.js';
import { scsiFaults, statusesFor } from './sweep/statuses.js';

const stripeUnit = 64 * KiB;
const CASE_MS = 60_000;

const FLEX = { kind: 'flexfiles', stripes: 1 };
const DISK = { diskSize: 32 * MiB };

/** Such an MDS is told by a sample of earlier direct I/O, which these scenes leave before their fault. */
const WITHOUT_DATA = { habits: ['mdsHoldsNoData'], scenes: ['overwrite', 'restart'] };

/**
 * `dataServer` is the version of NFS that `ds0` speaks, if it speaks any, and `target` an iSCSI server. `path` is the
 * layout's name in a status.
 */
export const SWEPT = {
  none: { path: 'mds', scenes: ['write', 'overwrite', 'mount', 'restart'] },
  files: { layout: { kind: 'files', dataServers: 2, stripeUnit }, dataServer: 4 },
  'files at the MDS': { layout: { kind: 'files', dataServers: 1, includesMds: true, stripeUnit } },
  flexfiles: { layout: { ...FLEX, mirrors: 2 }, dataServer: 3 },
  'flexfiles, no data at the MDS': { layout: { ...FLEX, versions: ['4.1'] }, dataServer: 4, ...WITHOUT_DATA },
  block: { layout: { kind: 'block', ...DISK }, habits: ['cachesBlocks'] },
  scsi: { layout: { kind: 'scsi', ...DISK }, target: 'lun0' },
  'scsi, no data at the MDS': { layout: { kind: 'scsi', ...DISK }, target: 'lun0', ...WITHOUT_DATA },
  objects: { layout: { kind: 'objects', stripeUnit: 16 * KiB }, target: 'osd0' },
  draft02: { layout: { kind: 'flexfiles-draft' }, path: 'flexfiles', dataServer: 3 },
};

const describe = ({ scene, server, operation, after, status, title }) =>
  `${scene}: ${operation} ${after + 1} at ${server}, ${status ?? title ?? 'reply lost'}`;

class Stage {
  #violationsSeen = 0;

  constructor(sandbox, swept) {
    Object.assign(this, { sandbox, ...swept });
    this.servers = ['mds', swept.dataServer && 'ds0', swept.target].filter(Boolean);
  }

  /** Gives the operations served since the fault was armed, and the bytes that the client wrote by each path. */
  async play(scene, fault) {
    const { sandbox } = this;
    let opened;
    let counters;
    const mount = async () => {
      opened = await startExport(sandbox.source, [sandbox.mountOptions, 'smallfile=0']);
      return opened;
    };
    const arm = async () => {
      await sandbox.resetCounters();
      if (fault !== undefined) await sandbox.inject(fault.server, fault);
    };
    const disarm = async () => {
      counters ??= await sandbox.counters();
      await sandbox.release();
    };
    const act = async () => {
      const isSaved = await SCENES[scene]({ sandbox, mount, arm, disarm, fault });
      await opened?.close();
      await disarm();
      // What a crash undoes was not safe.
      await sandbox.expire();
      await sandbox.restart(this.servers);
      if (isSaved) await expectData(sandbox, 'after a crash');
      assert.deepEqual((await sandbox.violations()).slice(this.#violationsSeen), []);
    };
    try {
      await within(CASE_MS, act(), () => new Error('it hangs'));
      return { counters, written: opened?.pnfs.statistics.snapshot().bytes.written };
    } catch (error) {
      opened?.client.abort();
      await opened?.close();
      throw error;
    } finally {
      await this.#tidy();
    }
  }

  /** Every fault that the scene can meet. */
  async rehearse(scene, random) {
    const { counters, written } = await this.play(scene);
    const { layout, path = layout.kind } = this;
    assert.deepEqual(
      Object.keys(written).filter((way) => written[way] > 0),
      [path],
      'the data takes its own path',
    );
    return this.servers.flatMap((server) =>
      Object.entries(counters[server].operations).flatMap(([operation, calls]) => {
        const isNfs3 = server !== 'mds' && this.dataServer === 3;
        return Array.from({ length: calls }, (_, after) => {
          const ways =
            server === this.target
              ? scsiFaults(operation)
              : statusesFor(operation, { random, isNfs3 }).map((status) => ({ status }));
          if (ways.length > 0) ways.push({ reply: 'reset' });
          return ways.map((way) => ({ scene, server, operation, after, ...way }));
        }).flat();
      }),
    );
  }

  async #tidy() {
    const { sandbox } = this;
    await sandbox.release();
    await sandbox.expire();
    await sandbox.configure({ leaseSeconds: 30 });
    for (const name of await sandbox.list()) if (name.startsWith(FILE)) await sandbox.remove(name);
    this.#violationsSeen = (await sandbox.violations()).length;
  }
}

/**
 * Sweeps one layout of SWEPT: `sample` cases of each scene, or all. `only` is a pattern that their descriptions must
 * match. Gives how many ran, how many of their faults struck, and a line for each case that failed.
 */
export async function sweep(name, { seed, sample = Infinity, only = /./, isDone = () => false }) {
  const { layout, habits = [], scenes = ['write', 'overwrite', 'restart'] } = SWEPT[name];
  const sandbox = await startSandbox({ layouts: layout === undefined ? [] : [layout], habits, leaseSeconds: 30 });
  const stage = new Stage(sandbox, SWEPT[name]);
  const result = { cases: 0, struck: 0, failures: [] };
  try {
    for (const scene of scenes) {
      const random = seeded(`${seed} ${name} ${scene}`);
      const faults = (await stage.rehearse(scene, random)).filter((fault) => only.test(describe(fault)));
      for (let left = sample; left > 0 && faults.length > 0 && !isDone(); left--) {
        const [fault] = faults.splice(random.below(faults.length), 1);
        result.cases++;
        await stage.play(scene, fault).then(
          ({ counters }) => (result.struck += Number(counters[fault.server].operations[fault.operation] > fault.after)),
          (error) => result.failures.push(`${describe(fault)}: ${error.message}`),
        );
      }
    }
  } finally {
    await sandbox.stop();
  }
  return result;
}

/**
 * All of it, for `npm run soak`, or what has the same kind of layout as the sandbox `config`. Prints a line for each
 * layout, and gives whether every case passed.
 */
export async function sweepAll({ seed, config, isDone }) {
  const isWanted = (name) => config === undefined || SWEPT[name].layout?.kind === config.layouts?.[0].kind;
  console.log(`Sweeping with --seed ${seed}`);
  let hasPassed = true;
  for (const name of Object.keys(SWEPT).filter(isWanted)) {
    if (isDone()) break;
    const { cases, struck, failures } = await sweep(name, { seed, isDone });
    console.log(
      `${name}: swept ${cases} faults, of which ${struck} struck and did no harm, and ${failures.length} failed`,
    );
    for (const failure of failures) console.log(`  ${failure}`);
    hasPassed &&= failures.length === 0;
  }
  return hasPassed;
}
