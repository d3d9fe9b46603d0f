import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';

const NFS4 = fileURLToPath(new URL('../../src/nfs4', import.meta.url));

const files = readdirSync(NFS4, { recursive: true }).filter((file) => file.endsWith('.ts'));
const importsOf = (file) =>
  [...readFileSync(join(NFS4, file), 'utf8').matchAll(/from '(\.[^']+)\.js'/g)].map(([, path]) =>
    join(dirname(file), `${path}.ts`),
  );

/** Takes away the files that import none of the others, until only circles and their importers are left. */
function inCircles(left) {
  const importing = left.filter((file) => importsOf(file).some((other) => left.includes(other)));
  return importing.length === left.length ? left : inCircles(importing);
}

t.ok(importsOf('state/client-state.ts').includes('state/file-state.ts'), 'the imports were found');
t.same(inCircles(files), [], 'no import in src/nfs4 runs in a circle, not even of types');
