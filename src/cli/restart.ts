/** `pnfs-mount restart`: has live mounts taken over by daemons of this copy of the program. */
import { fileURLToPath } from 'node:url';
import { ControlClient, DaemonGone } from '../control/client.js';
import { findOurMount, type OurMount, ourMounts, withOwner } from '../mount/paths.js';
import { ignore, sleep } from '../support/async.js';
import { ExitCode, UserError } from '../support/errors.js';
import { complain, failureOf, print } from './report.js';

const INSTALLATION = { node: process.execPath, root: fileURLToPath(new URL('../..', import.meta.url)) };
const SUCCESSOR_MS = 60_000;
const POLL_MS = 25;

async function asking<T>(mount: OurMount, ask: (client: ControlClient) => Promise<T>): Promise<T> {
  const client = await ControlClient.of(mount);
  return ask(client).finally(() => client.close());
}

const pidOf = (mount: OurMount): Promise<number> => asking(mount, async (client) => (await client.status()).pid);

async function restartOne(mount: OurMount): Promise<void> {
  const { mountPoint } = mount;
  const before = await pidOf(mount);
  const refusal = await asking(mount, (client) => client.restart(INSTALLATION)).catch((error: unknown) => {
    // It may end before its answer has left.
    if (!(error instanceof DaemonGone)) throw error;
  });
  if (refusal) {
    const remedy = 'Its daemon goes on serving. To change it all the same, unmount and mount again.';
    throw new UserError(`${mountPoint} cannot be handed over: ${refusal}.`, remedy);
  }
  for (const deadline = performance.now() + SUCCESSOR_MS; performance.now() < deadline; await sleep(POLL_MS)) {
    const after = await pidOf(mount).catch(ignore);
    if (after !== undefined && after !== before)
      return print([`pnfs-mount: process ${after} now serves ${mountPoint}`]);
  }
  throw new UserError(`no new daemon answers for ${mountPoint} yet.`, 'It may be waiting for the server. See its log.');
}

function ownMounts(): OurMount[] {
  const uid = process.geteuid?.() ?? 0;
  return ourMounts()
    .map((entry) => withOwner(entry, entry.mountPoint))
    .filter(({ owner }) => uid === 0 || owner === uid);
}

export async function restart(directory: string | undefined, { all = false }: { all?: boolean }): Promise<void> {
  if (all === (directory !== undefined))
    throw new UserError('restart takes either a mount point or --all.', 'Run: pnfs-mount restart DIR', ExitCode.usage);
  if (directory !== undefined) return restartOne(findOurMount(directory));
  // One at a time, so that only one mount is ever paused.
  for (const mount of ownMounts()) {
    await restartOne(mount).catch((error: unknown) => {
      const { cause, remedy, exitCode } = failureOf(error);
      complain(cause, remedy);
      process.exitCode = exitCode;
    });
  }
}
