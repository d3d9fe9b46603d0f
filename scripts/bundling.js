/** What the steps of the build that bundle compiled code have in common. */
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './project.js';

/** See src/support/late.ts. Its groups are a label and its path, or else a library. */
export const LATE_CALL = /\blate\(\s*'([^']+)',\s*\(\) => import\('([^']+)'\),?\s*\)|\brequireLate\('([^']+)'\)/g;

export const BUNDLING = {
  absWorkingDir: ROOT,
  bundle: true,
  format: 'esm',
  platform: 'node',
  write: false,
  metafile: true,
};

/** A daemon may be starting from the last build. */
export function replace(path, contents) {
  const destination = join(ROOT, path);
  if (existsSync(destination) && readFileSync(destination).equals(contents)) return;
  writeFileSync(`${destination}.${process.pid}`, contents);
  renameSync(`${destination}.${process.pid}`, destination);
}
