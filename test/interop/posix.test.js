import t from 'tap';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { useApplication } from '../support/posix/application.js';
import { POSIX_MOUNT_OPTIONS, runPosixChecks, tookPath } from '../support/posix-checks.js';

/** What a server lacks, it lacks under Linux's own client too. */
const KNFSD_LACKS = ['truncating clears setuid'];
const GANESHA_LACKS = ['truncating clears setuid', 'xattrs'];
const GLUSTER_LACKS = [...GANESHA_LACKS, 'writing clears setuid', 'exact times', 'prompt mtime', 'fallocate'];

const CASES = [
  { profile: 'ganesha', path: 'mds', lacks: GANESHA_LACKS },
  { profile: 'files', path: 'files', lacks: GLUSTER_LACKS },
  { profile: 'flex', path: 'flexfiles', lacks: KNFSD_LACKS, fills: true },
  { profile: 'block', path: 'block', lacks: KNFSD_LACKS, fills: true, disk: (lab) => `device=${lab.DISK_IMAGE}` },
  { profile: 'scsi', path: 'scsi', lacks: KNFSD_LACKS, disk: (lab) => `iscsi=${lab.ISCSI_URL}` },
];

async function checkStale(t, lab, app) {
  await app.mkdir('doomed');
  const fd = await app.open('doomed');
  await lab.exec('rmdir doomed');
  await t.rejects(app.call('fchmod', fd, 0o700), { code: 'ESTALE' }, 'what was removed on the server is stale');
  await app.close(fd);
}

async function checkFull(t, lab, app) {
  const fd = await app.create('victim');
  await lab.exec('fallocate -l $(($(stat -f -c "%a * %S" .) - 2000000)) filler && cat /dev/zero >>filler; sync');
  const writeAndSync = app.write(fd, Buffer.alloc(8 * 1024 * 1024, 'x')).then(() => app.fsync(fd));
  await t.rejects(writeAndSync, { code: 'ENOSPC' }, 'a full disk is reported, also from write-behind');
  await app.close(fd).catch(({ code }) => t.equal(code, 'ENOSPC'));
  await lab.exec('truncate -s 0 filler');
  await app.writeFile('victim', 'room again');
  t.equal(await lab.exec('cat victim'), 'room again');
}

for (const { profile, path, lacks, fills, disk } of CASES) {
  t.test(`the POSIX checks hold on ${profile}`, async (t) => {
    const lab = await useLab(t, profile, { LAB_DISK_SIZE: '512M' });
    const layouts = `layouts=${path === 'mds' ? 'none' : path}`;
    const mount = await useMount(t, lab.source, [POSIX_MOUNT_OPTIONS, layouts, disk?.(lab) ?? []]);
    await runPosixChecks(t, mount.dir, { lacks });
    await tookPath(t, mount, path);
    if (!fills) return;
    const app = await useApplication(t, mount.dir);
    await checkStale(t, lab, app);
    await checkFull(t, lab, app);
  });
}
