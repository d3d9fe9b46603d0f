/** `pnfs-mount status`: of one mount, or a list of them all; once, or until it is stopped. */
import { ControlClient, DaemonGone } from '../control/client.js';
import { surveyMounts } from '../control/survey.js';
import { ignore, sleep } from '../support/async.js';
import { secondsOf } from './arguments.js';
import type { Earlier } from './calls-view.js';
import { print, printJson } from './report.js';
import { renderMounts, renderStatus } from './status-view.js';

export interface StatusFlags {
  readonly json?: boolean;
  readonly watch?: boolean;
  readonly interval: string;
}

/** Gives what is so now, as data and as text. */
type Look = () => Promise<{ readonly data: object; readonly lines: () => string[] }>;

const CLEAR_SCREEN = '\x1b[H\x1b[2J';

const lookAtAll: Look = async () => {
  const mounts = await surveyMounts();
  return { data: { mounts }, lines: () => renderMounts(mounts) };
};

function lookAt(client: ControlClient): Look {
  let last: { status: Earlier['status']; at: number } | undefined;
  return async () => {
    const status = await client.status();
    const at = performance.now();
    const earlier = last && { status: last.status, agoMs: at - last.at };
    last = { status, at };
    return { data: status, lines: () => renderStatus(status, earlier) };
  };
}

export async function status(
  directory: string | undefined,
  { json = false, watch, interval }: StatusFlags,
): Promise<void> {
  const intervalMs = 1000 * secondsOf('--interval', interval);
  const client = directory === undefined ? undefined : await ControlClient.open(directory);
  const look = client === undefined ? lookAtAll : lookAt(client);
  try {
    if (watch) return await follow(look, intervalMs, json);
    const { data, lines } = await look();
    if (json) printJson(data);
    else print(lines());
  } finally {
    client?.close();
  }
}

/** Until the mount ends, or `q` is pressed. */
async function follow(look: Look, intervalMs: number, json: boolean): Promise<void> {
  const { stdin, stdout } = process;
  const hasKeys = stdin.isTTY && stdout.isTTY;
  // In raw mode Ctrl-C is a key like any other. Node puts the terminal back as it exits.
  if (hasKeys)
    stdin
      .setRawMode(true)
      .on('error', ignore)
      .on('data', (keys) => ['q', 'Q', '\x03'].some((key) => keys.includes(key)) && process.exit(0))
      .unref();
  for (let views = 0; ; views++) {
    const view = await look().catch((error: unknown) => {
      if (!(error instanceof DaemonGone) || views === 0) throw error;
    });
    if (view === undefined) return;
    if (json) stdout.write(`${JSON.stringify(view.data)}\n`);
    else {
      if (stdout.isTTY) stdout.write(CLEAR_SCREEN);
      print([...view.lines(), '', ...(hasKeys ? ['Press q to quit.'] : [])]);
    }
    await sleep(intervalMs);
  }
}
