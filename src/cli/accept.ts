/**
 * `accept.js STATE_VERSION`: a running daemon of any version runs this before it hands its mount to this copy. It ends with
 * 0 if this copy could take the mount up, and otherwise prints why not.
 */
import { TAKEN_VERSIONS } from '../handover/arena.js';
import { nativeHelper } from '../native/helper.js';
import { messageOf } from '../support/errors.js';
import { checkLateCode } from '../support/late.js';
import { importDaemon } from './bundle.js';

try {
  const offered = process.argv[2];
  if (!TAKEN_VERSIONS.includes(Number(offered)))
    throw new Error(
      `its state is of version ${offered}, and the installed copy takes only ${TAKEN_VERSIONS.join(' or ')}`,
    );
  if (nativeHelper() === undefined) throw new Error('the installed copy has no native helper');
  await Promise.all([import('./serve.js'), import('../mount/bequest.js'), import('../fuse/device/mount.js')]);
  await Promise.all([checkLateCode(), importDaemon()]);
} catch (error) {
  console.log(messageOf(error));
  process.exitCode = 1;
}
