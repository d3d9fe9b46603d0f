/** Starts a program of this package in a way that still works when an upgrade has replaced the package, or Node. */
import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { openSync } from 'node:fs';
import { nativeHelper } from '../native/helper.js';
import { ignore } from '../support/async.js';
import { packageText } from '../support/late.js';

const ADDON = new URL('../../native-helpers/build/pnfs-helper.node', import.meta.url);

let addon: number | undefined;

/** While the file is still the one that this process has loaded. */
export function holdAddon(): void {
  if (nativeHelper() !== undefined) addon ??= openSync(ADDON, 'r');
}

/**
 * `path` is one of the PROGRAMS of scripts/pack-late-code.js, which finds the native helper at descriptor 4. It gets a
 * channel, and no standard streams.
 */
export function forkProgram(
  path: string,
  args: readonly string[],
  options: Pick<SpawnOptions, 'argv0' | 'env' | 'cwd' | 'serialization'>,
): ChildProcess {
  holdAddon();
  const source = packageText(path);
  const child = spawn('/proc/self/exe', ['--input-type=module', '-', ...args], {
    ...options,
    stdio: ['pipe', 'ignore', 'ignore', 'ipc', addon ?? 'ignore'],
  });
  child.stdin?.on('error', ignore).end(source);
  return child;
}
