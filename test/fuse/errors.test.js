import { constants } from 'node:os';
import t from 'tap';
import { errnoOf } from '../../dist/fuse/front-end.js';
import { Nfs4Error } from '../../dist/nfs4/errors.js';
import { ErrnoError } from '../../dist/support/errors.js';

t.test("the server's status is logged when it becomes EIO, and only then", async (t) => {
  const reasons = [];
  const errno = (error) => errnoOf(error, 'SETLK', { warn: ({ reason }) => reasons.push(reason) });
  t.equal(errno(new Nfs4Error('NOENT', 'lookup')), constants.errno.ENOENT);
  t.equal(errno(new Nfs4Error('BAD_SEQID', 'lock')), constants.errno.EIO);
  errno(new ErrnoError('EIO', 'the open is lost', { cause: new Nfs4Error('ACCESS', 'open') }));
  t.same(reasons, ['lock failed with NFS4ERR_BAD_SEQID', 'the open is lost: open failed with NFS4ERR_ACCESS']);
});
