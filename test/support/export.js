/** All of a mount that lies below FUSE, layouts included, in the test's own process. */
import { openExport } from '../../dist/mount/export.js';
import { parseOptions } from '../../dist/mount/options/parse.js';
import { retrying } from '../../dist/mount/retry.js';
import { parseSource } from '../../dist/mount/source.js';
import { silentLogger } from '../../dist/support/log.js';
import { pathCalls, ROOT } from './file-system.js';
import { NO_DISKS } from './mount.js';

/** Gives the parts of the export, and the calls by path of `file-system.js`. */
export async function startExport(source, options) {
  Object.assign(process.env, NO_DISKS);
  const parsed = parseOptions([options, 'noresvport'].flat(2));
  const opened = await retrying(parsed, {}, () => openExport(parseSource(source), parsed, silentLogger));
  return { ...opened, ...pathCalls(opened.fileSystem, ROOT) };
}

export async function useExport(t, source, options) {
  const opened = await startExport(source, options);
  t.teardown(opened.close);
  return opened;
}
