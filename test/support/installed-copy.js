/** A second installation of the package, which a test may change or remove under a running daemon. */
import { cpSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export function useInstalledCopy(t) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), 'pnfs-mount-copy-')));
  for (const path of ['package.json', 'bin', 'dist', 'src/control', 'native-helpers/build'])
    cpSync(join(ROOT, path), join(root, path), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(root, 'node_modules'));
  const remove = () => rmSync(root, { recursive: true, force: true });
  t.teardown(remove);
  return { root, bin: join(root, 'bin/pnfs-mount.js'), remove };
}
