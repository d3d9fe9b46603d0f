import { ControlClient, DaemonGone } from '../control/client.js';
import type { MountStatus } from '../mount/inspection.js';
import { sleep } from '../support/async.js';
import { ExitCode, UserError } from '../support/errors.js';
import { print, printJson } from './report.js';
import { renderStatus } from './status-view.js';

export interface StatusFlags {
  readonly json?: boolean;
  readonly watch?: boolean;
  readonly interval: string;
}

const CLEAR_SCREEN = '\x1b[H\x1b[2J';

export async function status(directory: string, { json = false, watch, interval }: StatusFlags): Promise<void> {
  const seconds = Number(interval);
  if (!(seconds >= 0.1 && seconds <= 86_400)) {
    throw new UserError(`--interval ${interval} is not valid.`, 'Give seconds from 0.1 to 86400.', ExitCode.usage);
  }
  const client = await ControlClient.open(directory);
  try {
    if (watch) await follow(client, seconds * 1000, json);
    else if (json) printJson(await client.status());
    else print(renderStatus(await client.status()));
  } finally {
    client.close();
  }
}

/** Until the mount ends. */
async function follow(client: ControlClient, intervalMs: number, json: boolean): Promise<void> {
  let last: { status: MountStatus; at: number } | undefined;
  for (;;) {
    const status = await client.status().catch((error: unknown) => {
      if (!(error instanceof DaemonGone) || last === undefined) throw error;
    });
    if (status === undefined) return;
    const at = performance.now();
    if (json) process.stdout.write(`${JSON.stringify(status)}\n`);
    else {
      if (process.stdout.isTTY) process.stdout.write(CLEAR_SCREEN);
      print([...renderStatus(status, last && { status: last.status, agoMs: at - last.at }), '']);
    }
    last = { status, at };
    await sleep(intervalMs);
  }
}
