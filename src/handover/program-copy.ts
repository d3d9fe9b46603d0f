/** A program of this package that the daemon starts now and then, kept so that it still starts after an upgrade. */
import { type ChildProcess, type ForkOptions, fork, spawn } from 'node:child_process';
import { openSync, readFileSync, statSync } from 'node:fs';
import { ignore } from '../support/async.js';

const HELPER = new URL('../native/helper.js', import.meta.url);
const ADDON = new URL('../../native-helpers/build/pnfs-helper.node', import.meta.url);
/** After the standard three and the channel. */
const ADDON_FD = 4;
const HELPER_STAND_IN = `const addon = { exports: {} };
process.dlopen(addon, '/proc/self/fd/${ADDON_FD}');
export const nativeHelper = () => addon.exports;`;

/** One module that holds all that it imports from the package. */
function sourceOf(url: URL): string {
  if (url.href === HELPER.href) return HELPER_STAND_IN;
  return readFileSync(url, 'utf8').replace(/from '(\.[^']+)'/g, (_, path: string) => {
    const source = Buffer.from(sourceOf(new URL(path, url)));
    return `from 'data:text/javascript;base64,${source.toString('base64')}'`;
  });
}

export class ProgramCopy {
  #kept: { readonly stamp: string; readonly source: string; readonly addon: number } | undefined;

  constructor(private readonly url: URL) {}

  /** While its files are still those of this process. */
  keep(): void {
    this.#kept ??= { stamp: this.#stamp(), source: sourceOf(this.url), addon: openSync(ADDON, 'r') };
  }

  /** With a channel, and no standard streams. From its files as long as they have not changed. */
  fork(args: readonly string[], options: Pick<ForkOptions, 'env' | 'cwd' | 'serialization'>): ChildProcess {
    const kept = this.#kept;
    if (kept === undefined || kept.stamp === this.#stamp())
      return fork(this.url, args, { ...options, execArgv: [], stdio: ['ignore', 'ignore', 'ignore', 'ipc'] });
    const stdio = ['pipe', 'ignore', 'ignore', 'ipc', kept.addon] as const;
    const child = spawn('/proc/self/exe', ['--input-type=module', '-', ...args], { ...options, stdio: [...stdio] });
    child.stdin?.on('error', ignore).end(kept.source);
    return child;
  }

  #stamp(): string {
    const stampOf = (path: URL | string): string => {
      const found = statSync(path, { throwIfNoEntry: false });
      return `${found?.ino} ${found?.ctimeMs}`;
    };
    return [this.url, ADDON, process.execPath].map(stampOf).join();
  }
}
