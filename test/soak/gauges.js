/** Watches what could grow over many faults and handovers: in the daemons, the keepers, the shared state and the server. */
import { closeSync, openSync, readdirSync, readFileSync, readlinkSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { inheritLedger } from '../../dist/handover/ledger.js';
import { RECORDS } from '../../dist/handover/records.js';
import { keepersOf } from '../support/mount.js';
import { run } from '../support/process.js';

/** With nothing open and no call under way, there is no reason for any of these. */
const PASSING_RECORDS = [
  ...['requests', 'progress', 'hiddenNames', 'directories', 'descriptors', 'opens'],
  ...['lockOwners', 'locks', 'writes', 'failures', 'grips'],
];

const descriptorsOf = (pid) => readdirSync(`/proc/${pid}/fd`).map((fd) => `/proc/${pid}/fd/${fd}`);
const peakMemoryOf = (pid) => 1024 * Number(/^VmHWM:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);

function isSharedState(descriptor) {
  try {
    return readlinkSync(descriptor).startsWith('/memfd:pnfs-mount');
  } catch {
    // It has just been closed.
    return false;
  }
}

const sharedStateOf = (daemon) => descriptorsOf(daemon).find(isSharedState);

/** Reads a copy, because to open the state is to take it over. */
async function recordCountsOf(daemon, scratch) {
  await run('cp', ['--sparse=always', sharedStateOf(daemon), scratch]);
  const fd = openSync(scratch, 'r+');
  try {
    const ledger = inheritLedger(fd);
    const countByName = Object.fromEntries(Object.keys(RECORDS).map((name) => [name, 0]));
    const referred = ledger.referredServers.takeInherited().map(({ mark }) => ledger.ofServer(mark));
    for (const tables of [ledger, ...referred])
      for (const name in RECORDS) countByName[name] += tables[name].inheritedCount;
    return countByName;
  } finally {
    closeSync(fd);
    rmSync(scratch);
  }
}

export class Gauges {
  /** The highest reading of each. */
  peaks = {};
  /** What the servers have counted, by their names. */
  counters;
  #keeperByMount = new Map();

  /** Between faults, when each mount has a daemon. */
  async sample({ mounts, sandbox }) {
    for (const mount of mounts) {
      const [daemon, keeper] = [mount.currentPid(), this.#keeperOf(mount)];
      this.#note({
        daemonBytes: peakMemoryOf(daemon),
        daemonDescriptors: descriptorsOf(daemon).length,
        keeperBytes: peakMemoryOf(keeper),
        keeperDescriptors: descriptorsOf(keeper).length,
        sharedBytes: 512 * statSync(sharedStateOf(daemon)).blocks,
      });
    }
    const { clients, sessions, opens, locks, delegations, layouts, revoked } = await sandbox.state();
    this.#note({ clients, sessions, states: opens + locks + delegations + layouts + revoked });
  }

  /** Once everything is closed. Gives counts that must become zero. */
  async leftovers(run) {
    await this.sample(run);
    this.counters = await run.sandbox.counters();
    const left = {};
    for (const [index, mount] of run.mounts.entries()) {
      const counts = await recordCountsOf(mount.currentPid(), join(dirname(mount.dir), 'state'));
      this.#note({ records: Object.values(counts).reduce((sum, count) => sum + count) });
      for (const name of PASSING_RECORDS) left[`records of ${name} of mount ${index}`] = counts[name];
    }
    return left;
  }

  #keeperOf(mount) {
    if (!this.#keeperByMount.has(mount)) this.#keeperByMount.set(mount, keepersOf(mount.dir)[0]);
    return this.#keeperByMount.get(mount);
  }

  #note(readings) {
    for (const [name, reading] of Object.entries(readings)) this.peaks[name] = Math.max(this.peaks[name] ?? 0, reading);
  }
}
