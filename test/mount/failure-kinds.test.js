import t from 'tap';
import { mountInBackground } from '../../dist/cli/background.js';
import { explain } from '../../dist/mount/explain.js';
import { parseOptions } from '../../dist/mount/options/parse.js';
import { parseSource } from '../../dist/mount/source.js';
import { Nfs4Error } from '../../dist/nfs4/errors.js';
import { RpcError } from '../../dist/rpc/errors.js';
import { useMountPoint } from '../support/mount.js';
import { useSandbox } from '../support/sandbox.js';

t.test('a failure to mount has a kind', async (t) => {
  const attempt = { source: parseSource('server:/export'), options: parseOptions([]), server: 'server:2049' };
  const kinds = {
    NOENT: 'missing',
    NOTDIR: 'missing',
    ACCESS: 'refused',
    PERM: 'refused',
    WRONGSEC: 'refused',
    GRACE: 'unavailable',
    IO: undefined,
  };
  for (const [status, kind] of Object.entries(kinds))
    t.equal(explain(new Nfs4Error(status), attempt).kind, kind, status);
  t.equal(explain(new RpcError('timeout', 'no answer'), attempt).kind, 'unavailable');
});

t.test('the kind comes back from a daemon', async (t) => {
  const sandbox = await useSandbox(t, {});
  const { dir, logFile } = useMountPoint(t);
  const options = parseOptions([`port=${sandbox.port},retry=0,layouts=none,logfile=${logFile}`]);
  const request = { source: parseSource(`${sandbox.host}:/missing`), mountPoint: dir, options };
  await t.rejects(
    mountInBackground(request, () => {}),
    { kind: 'missing', exitCode: 32 },
  );
});
