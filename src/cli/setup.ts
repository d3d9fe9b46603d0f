import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { COMMAND, install, uninstall } from '../deploy/setup.js';
import { ExitCode, UserError } from '../support/errors.js';
import { print } from './report.js';

export interface SetupFlags {
  readonly prefix?: string;
  readonly uninstall?: boolean;
}

const RELOAD = 'If systemd runs here, run: systemctl daemon-reload';

export function setup(flags: SetupFlags): void {
  if (flags.prefix === '') throw new UserError('--prefix is empty.', 'Name a directory.', ExitCode.usage);
  const prefix = flags.prefix === undefined ? undefined : resolve(flags.prefix);
  if (flags.uninstall) {
    const removed = uninstall(prefix).map((path) => `removed ${path}`);
    print(removed.length > 0 ? [...removed, RELOAD] : ['Nothing of pnfs-mount was installed there.']);
    return;
  }
  print([...install(prefix).map((path) => `installed ${path}`), RELOAD]);
  if (prefix !== undefined) print(['mount(8) finds mount.pnfs only in /sbin.']);
  for (const path of COMMAND.filter((path) => statSync(path).uid !== 0)) {
    print([`Warning: root will run ${path}, which belongs to another user.`]);
  }
}
