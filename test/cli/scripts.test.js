import { fileURLToPath } from 'node:url';
import t from 'tap';
import { useMountPoint } from '../support/mount.js';
import { attempt } from '../support/process.js';

const script = (name) => fileURLToPath(new URL(`../../scripts/${name}`, import.meta.url));

t.test('a missing compiler is named, with the command that installs it', async (t) => {
  const { dir } = useMountPoint(t);
  t.match(await attempt(process.execPath, [script('build.js')], { env: { PATH: dir, CC: '' } }), {
    code: 1,
    stderr: /^pnfs-mount: there is no C compiler\.\nInstall it with: (sudo )?apt-get install gcc libc6-dev\n$/,
  });
});
