import { silentLogger } from '../../dist/support/log.js';
import { makeMountPoint } from '../support/mount.js';
import { useApplication } from '../support/posix/application.js';
import { scriptedFileSystem } from './scripted-file-system.js';

export const BASE_OPTIONS = {
  source: 'server:/export',
  flags: ['nosuid', 'nodev'],
  allowOther: false,
  log: silentLogger,
};

/** Serves a scripted file system from this process, which therefore touches it only through `app` and `another`. */
export async function useFrontEnd(t, frontEnd, { name, ...options } = {}) {
  const fs = scriptedFileSystem();
  const { dir, remove } = makeMountPoint(name);
  t.teardown(remove);
  const mount = await frontEnd(fs, { ...BASE_OPTIONS, mountPoint: dir, ...options });
  t.teardown(mount.unmount);
  const another = (user) => useApplication(t, dir, user);
  return { fs, dir, mount, another, app: await another() };
}
