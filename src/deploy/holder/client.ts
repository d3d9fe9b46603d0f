/** A daemon's and a mounter's side of protocol.ts. Without $PNFS_MOUNT_HOLDER, or with no holder there, nothing is held. */
import { createHash } from 'node:crypto';
import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { mountAt } from '../../fuse/mount-table.js';
import { claimState } from '../../handover/claim.js';
import type { Mount, MountRequest } from '../../mount/mount.js';
import { isOurs } from '../../mount/paths.js';
import { sleep } from '../../support/async.js';
import type { Logger } from '../../support/log.js';
import { parseSocketPath } from '../listen.js';
import { type Ending, encodeEnding, requireHelper, type Verb } from './protocol.js';

const REPEAT_MS = 2000;
const ANSWER_MS = 10_000;
const POLL_MS = 10;

export function holderPath(): string | undefined {
  const text = process.env.PNFS_MOUNT_HOLDER;
  return text ? parseSocketPath('PNFS_MOUNT_HOLDER', text) : undefined;
}

/** The oldest version of the state that is still taken up. It changes only when the holder's mounts are of no more use. */
const STATE_LINEAGE = 1;

/** Only the options that must never be stale count, so that a later version with more of them takes the mount up. */
const identityOf = ({ source, mountPoint, options }: MountRequest): string =>
  createHash('sha256')
    .update(JSON.stringify([STATE_LINEAGE, source.text, mountPoint, options.flags.toSorted(), options.allowOther]))
    .digest('hex');

/** Gives 0, or minus an errno. */
function send(verb: Verb, device: string, words = '', descriptors: readonly number[] = []): number {
  const path = holderPath();
  if (path === undefined) return -constants.errno.ENOENT;
  const helper = requireHelper();
  let socket: number;
  try {
    socket = helper.openDatagramSocket(path, false);
  } catch {
    return -constants.errno.ECONNREFUSED;
  }
  const outcome = helper.sendPacket(socket, Buffer.from(`${verb} ${device} ${words}`), ...descriptors);
  closeSync(socket);
  return outcome;
}

/** Repeats a call while it would have to wait. */
async function patiently(call: () => number): Promise<number> {
  for (const deadline = performance.now() + ANSWER_MS; ; await sleep(POLL_MS)) {
    const outcome = call();
    if (outcome !== -constants.errno.EAGAIN || performance.now() > deadline) return outcome;
  }
}

function deviceAt(mountPoint: string): string | undefined {
  const entry = mountAt(mountPoint);
  return entry !== undefined && isOurs(entry) ? entry.device : undefined;
}

/** Sends a socket for the answer, and `passed`. Gives the descriptors of the answer, or undefined if there is none. */
async function ask(verb: Verb, device: string, words: string, passed?: number): Promise<number[] | undefined> {
  const helper = requireHelper();
  const [ours, theirs] = helper.socketPair();
  let descriptors: number[] = [];
  const receive = (): number => {
    const [length, ...received] = helper.receivePacket(ours, Buffer.alloc(1));
    descriptors = received;
    return length;
  };
  try {
    const sent = patiently(() => send(verb, device, words, [theirs, passed ?? theirs]));
    const isAnswered = (await sent.finally(() => closeSync(theirs))) === 0 && (await patiently(receive)) > 0;
    return isAnswered ? descriptors : undefined;
  } finally {
    closeSync(ours);
  }
}

/** Copies of the descriptors of the mount that is in the request's place, if they are held. The caller closes them. */
export async function fetchHeld(request: MountRequest): Promise<number[] | undefined> {
  const device = holderPath() && deviceAt(request.mountPoint);
  const descriptors = device ? await ask('give', device, identityOf(request)) : undefined;
  return descriptors?.length ? descriptors : undefined;
}

/** Whether a holder has the mount, and would end it if no daemon came back. With `order`, it is told to. */
export async function askToMind(
  { device = '', descriptors }: Mount,
  request: MountRequest,
  order?: { readonly ending: Ending; readonly parent: number },
): Promise<boolean> {
  const identity = identityOf(request);
  // It may have been restarted since it last heard of the mount.
  await patiently(() => send('hold', device, identity, descriptors));
  const words = order ? `${identity} ${encodeEnding(order.ending)}` : identity;
  return (await ask('mind', device, words, order?.parent)) !== undefined;
}

/** So that applications get errors from a mount that nobody will take up, instead of waiting. */
export async function dropHeld(mountPoint: string): Promise<void> {
  const device = deviceAt(mountPoint);
  if (device !== undefined) await patiently(() => send('drop', device));
}

/** Resolves once the mount is detached, and the holder has been told. */
export async function keepHeld(mount: Mount, request: MountRequest, log: Logger): Promise<void> {
  const { device, descriptors } = mount;
  const [, stateFd] = descriptors ?? [];
  if (holderPath() === undefined) return;
  if (device === undefined || stateFd === undefined) return log.warn('only a mount with a keeper can have a holder');
  claimState(stateFd);
  const identity = identityOf(request);
  let wasHeard = true;
  const hold = (): void => {
    const isHeard = send('hold', device, identity, descriptors) === 0;
    if (wasHeard && !isHeard)
      log.warn({ holder: holderPath() }, 'no holder answers, so the mount would end with this container');
    wasHeard = isHeard;
  };
  hold();
  const timer = setInterval(hold, REPEAT_MS).unref();
  await mount.detached;
  clearInterval(timer);
  await patiently(() => send('drop', device));
}
