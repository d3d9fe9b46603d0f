/** `pnfs-mount trace DIR`: one line for each call of the file system. */
import { once } from 'node:events';
import { ControlClient } from '../control/client.js';
import type { TracedCall } from '../fuse/call-monitor.js';
import { counted, formatMs } from './format.js';

/** Anyone can name a file, so no name may start a line of its own, steer the terminal, or turn the text round. */
const quoted = (text: string): string =>
  JSON.stringify(text).replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) =>
    character.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`),
  );

export function renderCall(call: TracedCall): string {
  const { time, pid, uid, operation, path, newPath, offset, length, result, elapsedMs, via } = call;
  return [
    time.slice(11, -1),
    pid !== undefined && `pid ${pid} uid ${uid}`,
    operation,
    quoted(path),
    newPath !== undefined && `to ${quoted(newPath)}`,
    length !== undefined && `${length} B at ${offset}`,
    result,
    formatMs(elapsedMs),
    via !== undefined && `via ${via}`,
  ]
    .filter(Boolean)
    .join(' ');
}

export async function trace(directory: string, { json = false }): Promise<void> {
  const client = await ControlClient.open(directory);
  try {
    const started = (): void =>
      void process.stderr.write(`pnfs-mount: tracing ${client.mountPoint}. Ctrl-C ends it.\n`);
    for await (const { calls, dropped } of client.trace(started)) {
      const gap = json ? JSON.stringify({ dropped }) : `${counted(dropped, 'call')} left out: the reader is too slow`;
      const lines = [
        ...(dropped > 0 ? [gap] : []),
        ...calls.map((call) => (json ? JSON.stringify(call) : renderCall(call))),
      ];
      if (!process.stdout.write(`${lines.join('\n')}\n`)) await once(process.stdout, 'drain');
    }
  } finally {
    client.close();
  }
}
