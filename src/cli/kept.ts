/** The daemon's part in a mount that outlives it: it gives the keeper what a successor needs, or is that successor. */
import { execFile } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Installation } from '../control/service.js';
import { STATE_VERSION } from '../handover/arena.js';
import { canBeKept, keeperPid, nameSuccessor, ownCommand, releaseMount, reportServing } from '../handover/keeper.js';
import { createLedger, type Ledger } from '../handover/ledger.js';
import { type Mount, type MountHooks, type MountRequest, resumeMount, startMount } from '../mount/mount.js';
import { isWithin } from '../mount/paths.js';
import { inherited } from '../mount/succession.js';
import { messageOf } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { Slab } from '../support/slab.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** This process's entry point within its package, found while the files are certain to be there. */
const ENTRY = relative(ROOT, realpathSync(process.argv[1] ?? ROOT));
/** Every version has it there, and takes a STATE_VERSION as its argument. */
const ACCEPTANCE = 'dist/cli/accept.js';
const ACCEPTANCE_MS = 45_000;

/** Mounts, or takes up the mount that this process has inherited. */
export async function startKept(
  request: MountRequest,
  hooks: MountHooks & { readonly isHeldOutside?: boolean },
): Promise<Mount> {
  const left = inherited();
  const isWanted = keeperPid() !== undefined || (hooks.isHeldOutside === true && canBeKept(request.options));
  const ledger = left?.ledger ?? (isWanted ? newLedger(request, hooks.log) : undefined);
  if (ledger !== undefined) Slab.shareThrough(ledger.slabs);
  const mount = await (left
    ? resumeMount(left, { ...hooks, onTakenUp: reportServing, onGivenUp: releaseMount })
    : startMount(request, { ...hooks, ledger }));
  if (mount.descriptors !== undefined) nameSuccessor(ownCommand(), ...mount.descriptors);
  reportServing();
  void mount.detached.then(releaseMount);
  return mount;
}

function newLedger({ mountPoint, options: { chapFile } }: MountRequest, log: Logger): Ledger | undefined {
  // A successor would wait for itself as it read the file.
  if (chapFile !== undefined && isWithin(chapFile, mountPoint))
    return void log.warn('chapfile= lies under the mount point, so the mount will not outlive this daemon');
  try {
    return createLedger();
  } catch (error) {
    log.warn({ reason: messageOf(error) }, 'there is no shared memory, so the mount will not outlive this daemon');
    return undefined;
  }
}

/** Resolves if that copy starts, and can take up state of our version. */
function askAcceptance({ node, root }: Installation): Promise<void> {
  const limits = { timeout: ACCEPTANCE_MS, killSignal: 'SIGKILL' } as const;
  return new Promise((resolve, reject) => {
    execFile(node, [join(root, ACCEPTANCE), String(STATE_VERSION)], limits, (error, printed) => {
      if (error === null) resolve();
      else reject(new Error(printed.trim() || `the copy in ${root} does not start (${error.code ?? error.signal})`));
    });
  });
}

/** See `Restarter`. */
export async function restart(mount: Mount, successor: Installation, log: Logger): Promise<void> {
  const requireFit = (): void => {
    const refusal =
      keeperPid() === undefined || mount.descriptors === undefined ? 'it has no keeper' : mount.whyNotHandOver();
    if (refusal !== undefined) throw new Error(refusal);
  };
  requireFit();
  await askAcceptance(successor);
  await mount.rehearse().catch((error: unknown) => {
    throw new Error(`a new daemon could not start now: ${messageOf(error).replace(/\.$/, '')}`);
  });
  requireFit();
  const { node, root } = successor;
  const { argv0, execArgv, argv } = process;
  if (!nameSuccessor([node, argv0, ...execArgv, join(root, ENTRY), ...argv.slice(2)]))
    throw new Error('its keeper does not listen');
  log.info({ successor: root }, 'handing the mount over');
  // After the answer has left.
  setTimeout(() => void mount.leave(), 1);
}
