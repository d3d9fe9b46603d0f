/** Starts the keeper, and speaks to it. native-helpers/keeper.c says what the words mean. */
import { accessSync, constants } from 'node:fs';
import { constants as system } from 'node:os';
import { fileURLToPath } from 'node:url';
import type { HandoverHelper } from '../native/handover.js';
import { nativeHelper } from '../native/helper.js';

export const KEEPER = fileURLToPath(new URL('../../native-helpers/build/pnfs-keeper', import.meta.url));

const BEAT_MS = 1000;

/** A program, and its arguments from the zeroth on. */
export type Command = readonly string[];

const wordsOf = (command: Command): Buffer => Buffer.from(command.map((word) => `${word}\0`).join(''));

/** Reads a list of descriptors from the environment. No child gets either. */
export function takeDescriptors(variable: string): number[] {
  const listed = process.env[variable]?.split(',').map(Number) ?? [];
  delete process.env[variable];
  return listed.filter((fd) => Number.isInteger(fd) && nativeHelper<HandoverHelper>()?.setInheritable(fd, false));
}

const hasKeeper = process.env.PNFS_MOUNT_KEEPER !== undefined;
const [socket] = takeDescriptors('PNFS_MOUNT_KEEPER');

/** The process that will replace this one if it dies. */
export const keeperPid = (): number | undefined =>
  socket === undefined || nativeHelper<HandoverHelper>()?.isBroken(socket) ? undefined : process.ppid;

/** Whether a mount with these options gets a keeper on this host. */
export function canBeKept({ keeper, frontEnd }: { readonly keeper: boolean; readonly frontEnd: string }): boolean {
  try {
    accessSync(KEEPER, constants.X_OK);
    return keeper && frontEnd === 'dev-fuse' && nativeHelper() !== undefined;
  } catch {
    return false;
  }
}

/** How this process was started. */
export const ownCommand = (): Command => [
  process.execPath,
  process.argv0,
  ...process.execArgv,
  ...process.argv.slice(1),
];

/**
 * For a mount in the foreground: turns this process into the keeper, which runs the same command line as its child.
 * It returns in that child, and wherever there is to be no keeper. The child also gets the descriptors `held`.
 */
export function becomeKeeper(
  {
    options,
    mountPoint,
  }: {
    options: Parameters<typeof canBeKept>[0];
    mountPoint: string;
  },
  held?: readonly number[],
): void {
  const helper = nativeHelper<HandoverHelper>();
  if (helper === undefined || hasKeeper || !canBeKept(options)) return;
  const passed = held ?? /^\/dev\/fd\/(\d{1,9})$/.exec(mountPoint)?.slice(1).map(Number) ?? [];
  for (const fd of [0, 1, 2, ...passed]) helper.setInheritable(fd, true);
  helper.replaceProcess(wordsOf([KEEPER, 'pnfs-keeper', 'foreground', ...ownCommand()]));
  for (const fd of passed) helper.setInheritable(fd, false);
}

/** Gives whether the keeper has been told. */
function tell(packet: Buffer | string, ...descriptors: readonly number[]): boolean {
  if (socket === undefined) return false;
  return nativeHelper<HandoverHelper>()?.sendPacket(socket, Buffer.from(packet), ...descriptors) === 0;
}

/** Once the signals that stop a mount have their handlers. `onGone` is called if the keeper dies. */
export function startBeating(onGone: () => void): void {
  if (socket === undefined) return;
  const beat = (): void => {
    if (nativeHelper<HandoverHelper>()?.sendPacket(socket, Buffer.from('B')) !== -system.errno.EPIPE) return;
    clearInterval(timer);
    onGone();
  };
  const timer = setInterval(beat, BEAT_MS).unref();
  beat();
}

/** From now on the death of this process starts `successor`. Without `descriptors`, the keeper keeps those that it has. */
export const nameSuccessor = (successor: Command, ...descriptors: readonly number[]): boolean =>
  tell(Buffer.concat([Buffer.from('H'), wordsOf(successor)]), ...descriptors);

/** sd_notify(3), as the keeper. */
export const notifyThroughKeeper = (text: string): boolean => tell(`N${text}`);

export const reportServing = (): boolean => tell('S');

/** From now on the keeper ends when this process does. */
export const releaseMount = (): boolean => tell('R');
