/** Checks that the block and the SCSI layout share on Linux's server. */
import { checkData, MiB, sha256OnLab } from '../support/data-checks.js';

/** The data tests, with the server's own word that it moved none of the data. */
export async function checkDirectData(t, lab, options) {
  const before = await lab.counters();
  await checkData(t, { sha256OnServer: sha256OnLab(lab), size: 24 * MiB + 123, ...options });
  const after = await lab.counters();
  for (const name of ['read4', 'write4', 'read3', 'write3']) t.equal(after[name], before[name], `no ${name}`);
}

/** This ends the server's service, so it comes last. */
export async function checkFileSystemIsClean(t, lab) {
  const stop = 'disk=$(findmnt -no SOURCE /srv/export) && cd / && exportfs -ua && rpc.nfsd 0 && umount /srv/export';
  t.match(await lab.exec(`${stop} && xfs_repair -n $disk 2>&1`), /Phase 7/, 'xfs_repair finds nothing to mend');
}
