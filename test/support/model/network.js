/**
 * Faults of the network, in the form of faults.js. None resets a connection or loses a byte: things only come late.
 *
 * The workers soon wait for whatever is silent. So each fault also has a writer of its own, which does the one thing
 * that the fault makes dangerous, on a `side`: a mount with its `link` to the MDS and an `app` that works in it.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { MiB } from '../data-checks.js';
import { O_CREAT, O_RDWR } from '../posix/application.js';
import { ReferenceFile } from './reference.js';

/** Longer than the model's `timeo` and `iotimeo`, and than an impatient server waits for the answer to a recall. */
const GIVEN_UP_MS = 1500;

/** For a client to send a write that it should not, or a server to carry out one that has come late. */
const LANDING_MS = 300;

export const PATH = 'exposed';

export const endsWithin = (ms, work) => Promise.race([work.then(() => true), sleep(ms, false, { ref: false })]);

/**
 * Gives `use` a way to fill an open file that the mount has a layout for, or a part of it. The last filling must be what stays.
 * The file is new each time, because one that has met a failure stays with the MDS for a while.
 */
export async function withExposedFile({ sandbox, random, side: { app } }, use) {
  const file = new ReferenceFile();
  const fd = await app.open(PATH, O_RDWR | O_CREAT);
  const fill = async ({ offset = 0, length = MiB } = {}) => {
    const data = random.bytes(length);
    file.write(offset, data);
    await app.pwrite(fd, data, offset);
    await app.fsync(fd);
  };
  await fill();
  await use(fill);
  await app.close(fd);
  file.check(`${PATH} on the server`, await sandbox.readFile(PATH));
  await app.unlink(PATH);
}

/** One mount hears nothing of the MDS, which takes the file's blocks away meanwhile, and gives them to another. */
async function silentPath(scene) {
  const { sandbox, side, bystanders } = scene;
  await withExposedFile(scene, async (fill) => {
    side.link.silence();
    const emptied = sandbox.truncate(PATH, 0).then(() => bystanders.add());
    // A patient server waits for its layout, and a write would then race with the truncation.
    const filled = (await endsWithin(GIVEN_UP_MS, emptied)) ? fill() : emptied.then(() => fill());
    await endsWithin(LANDING_MS, filled).finally(() => side.link.heal());
    await filled;
  });
}

/** One mount's present connections to the MDS carry nothing, while new ones work. Their calls arrive after newer ones. */
async function lateCalls(scene) {
  const { side } = scene;
  await withExposedFile(scene, async (fill) => {
    side.link.holdConnections();
    await lateAfter(fill, () => side.link.heal());
  });
}

/** A data server gets its calls only when the client has written the same bytes again by another way. */
async function lateDataCalls(scene) {
  const { sandbox, random } = scene;
  const server = random.pick(Object.keys(sandbox.servers).filter(isDataServer));
  await withExposedFile(scene, async (fill) => {
    await sandbox.freeze(server);
    await lateAfter(fill, () => sandbox.thaw(server));
  });
}

/** An iSCSI target has taken a write, and carries it out only after a new login. */
async function stalledWrite(scene) {
  const { sandbox, random } = scene;
  const target = random.pick(Object.keys(sandbox.servers).filter(isIscsiTarget));
  await withExposedFile(scene, async (fill) => {
    await sandbox.inject(target, { operation: 'write', stalls: true });
    await lateAfter(fill, () => sandbox.release(target));
  });
}

/** Fills the file twice, and lets the first one's writes go once both are done, or if the client waits for them. */
async function lateAfter(fill, release) {
  const filled = fill().then(() => fill());
  await endsWithin(GIVEN_UP_MS + LANDING_MS, filled).finally(release);
  await filled;
  await sleep(LANDING_MS);
}

const isDataServer = (name) => name.startsWith('ds');
const isIscsiTarget = (name) => /^(lun|osd)/.test(name);

/**
 * Every other time, the workers rest. Their calls would time out first, and so warn the client that something is wrong,
 * or take the fault that was meant for the exposed file.
 */
function everyOtherAlone(strike) {
  let struck = 0;
  return {
    comesFirst: true,
    strike: (scene) => (struck++ % 2 === 0 ? scene.alone(() => strike(scene)) : strike(scene)),
  };
}

export const networkFaults = (sandbox) => ({
  'silent path': everyOtherAlone(silentPath),
  'late calls': everyOtherAlone(lateCalls),
  ...(Object.keys(sandbox.servers).some(isDataServer) && { 'late data server calls': everyOtherAlone(lateDataCalls) }),
  ...(Object.keys(sandbox.servers).some(isIscsiTarget) && { 'stalled write': everyOtherAlone(stalledWrite) }),
});
