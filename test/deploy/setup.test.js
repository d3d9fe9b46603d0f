import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { install, uninstall } from '../../dist/deploy/setup.js';
import { BIN, pnfsMount, useMountPoint } from '../support/mount.js';
import { attempt } from '../support/process.js';
import { AWKWARD } from './support.js';

const { home, dir: prefix } = useMountPoint(t, AWKWARD);
const helper = join(prefix, 'sbin/mount.pnfs');
const files = () =>
  readdirSync(prefix, { recursive: true, withFileTypes: true }).filter((entry) => !entry.isDirectory());

t.test('what it installs works with no PATH', async (t) => {
  const { code, stdout } = await pnfsMount(['setup', '--prefix', prefix]);
  t.equal(code, 0);
  t.equal(stdout.match(/^installed /gm).length, files().length, 'it names every file');
  const source = `127.0.0.1:/${AWKWARD}`;
  t.strictSame(await attempt(helper, [source, home, '-fv'], { env: { PATH: '/nowhere' } }), {
    code: 0,
    stdout: `pnfs-mount: ${source} would be mounted on ${home}\n`,
    stderr: '',
  });
  const unit = readFileSync(join(prefix, 'lib/systemd/system/pnfs-mount@.service'), 'utf8');
  t.ok(unit.includes(`\nExecStart="${process.execPath}" "${BIN}" sidecar\n`));
  t.match(readFileSync(join(prefix, 'share/man/man8/mount.pnfs.8'), 'utf8'), /^\.TH PNFS-MOUNT 8/m);
});

t.test('it can be repeated, and undone', async (t) => {
  t.equal(install(prefix).length, files().length);
  t.match(await pnfsMount(['setup', '--prefix', prefix, '--uninstall']), { code: 0, stdout: /^removed / });
  t.strictSame(files(), []);
  t.strictSame(uninstall(prefix), []);
});

t.test("another's file is neither replaced nor removed", async (t) => {
  writeFileSync(helper, 'mine');
  t.throws(() => install(prefix), { message: /was not written by pnfs-mount/, exitCode: 2 });
  t.strictSame(uninstall(prefix), []);
  t.equal(files().length, 1);
  t.equal(readFileSync(helper, 'utf8'), 'mine');
  t.throws(() => install(helper), { message: /ENOTDIR/, remedy: /--prefix/ });
});
