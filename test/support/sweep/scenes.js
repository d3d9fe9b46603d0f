/**
 * What the sweep does while a fault is armed, and what must then hold. A scene throws if it does not.
 *
 * `play({ sandbox, mount, arm, fault })` calls `arm` where the swept part begins. `fault` is undefined in the rehearsal.
 */
import assert from 'node:assert/strict';
import { KiB } from '../data-checks.js';
import { eventually } from '../process.js';
import { seeded } from '../random.js';
import { PASSING, REFUSALS, SLIPS } from './statuses.js';

const DATA = seeded('sweep').bytes(160 * KiB + 77);
const HALF = 80 * KiB + 5;
const SESSION_OPERATIONS = ['exchangeId', 'createSession', 'reclaimComplete'];

export const FILE = 'swept';

const isPassing = (fault) => fault?.status === undefined || PASSING.includes(fault.status);

/** Only the MDS's refusal of the WRITE itself is a reason to drop bytes that were accepted. */
const isRefusal = (fault) =>
  fault?.server === 'mds' && ['putFh', 'write'].includes(fault.operation) && REFUSALS.includes(fault.status);

/** Gives undefined after an error that is allowed. */
async function unless(mayFail, work) {
  try {
    return (await work()) ?? true;
  } catch (error) {
    if (!mayFail || error.errno === undefined) throw error;
    return undefined;
  }
}

export async function expectData(sandbox, when) {
  assert.ok((await sandbox.readFile(FILE)).equals(DATA), `the bytes are not on the server ${when}`);
}

/** The second half goes first, so that the two are not gathered into one stable WRITE. */
async function finish(sandbox, file) {
  await file.write(DATA.subarray(0, HALF), 0);
  await file.sync();
  await expectData(sandbox, 'after fsync');
}

const begin = (file) => file.write(DATA.subarray(HALF), HALF);

/** Each gives whether the application was told that all was saved. */
export const SCENES = {
  async write({ sandbox, mount, arm, fault }) {
    const { create } = await mount();
    await arm();
    const file = await unless(!isPassing(fault), () => create(FILE));
    return file && unless(isRefusal(fault), () => begin(file).then(() => finish(sandbox, file)));
  },

  /** The file has its layout, and the server has read the old bytes. Both ends of each write lie within a block. */
  async overwrite({ sandbox, mount, arm, fault }) {
    const file = await (await mount()).create(FILE);
    await file.write(Buffer.alloc(DATA.length, 'old'));
    await file.sync();
    await sandbox.readFile(FILE);
    await arm();
    return unless(isRefusal(fault), () => begin(file).then(() => finish(sandbox, file)));
  },

  async mount({ sandbox, mount, arm, disarm, fault }) {
    // Only a server that has it already says so, and this one would then never get it.
    if (fault?.status === 'COMPLETE_ALREADY') return false;
    await arm();
    const mounted = await mount().catch((error) => {
      if (isPassing(fault) || SESSION_OPERATIONS.includes(fault.operation) || error.exitCode === undefined) throw error;
    });
    await disarm();
    if (mounted === undefined) return false;
    assert.equal(mounted.client.lease.durationMs, 30_000, 'the lease is wrong');
    const file = await mounted.create(FILE);
    await begin(file);
    await finish(sandbox, file);
    return true;
  },

  /** The MDS restarts, with another lease, while a file is locked and has unsaved writes. */
  async restart({ sandbox, mount, arm, disarm, fault }) {
    if (fault?.status === 'COMPLETE_ALREADY') return false;
    const { client, create } = await mount();
    const file = await create(FILE);
    await file.lock('write');
    await file.write('overwritten');
    await file.sync();
    await begin(file);
    await sandbox.configure({ leaseSeconds: 40 });
    await arm();
    const { doubts } = client;
    await sandbox.restart('mds');
    // A write that leaves before the client has noticed meets the fence, and then rightly goes through the MDS.
    if (fault === undefined) await eventually('the client to notice', () => client.doubts > doubts);
    const isReclaim = fault?.server === 'mds' && ['putFh', 'open', 'lock'].includes(fault.operation);
    const losesLock = isReclaim && !isPassing(fault) && !SLIPS.includes(fault.status);
    const isSaved = await unless(losesLock || isRefusal(fault), () => finish(sandbox, file));
    await disarm();
    if (isSaved) assert.equal((await sandbox.locks(FILE)).length, 1, 'the lock is gone, and nobody was told');
    await (await create(`${FILE} too`)).close();
    assert.equal(client.lease.durationMs, 40_000, 'the lease was not read again');
    return isSaved;
  },
};
