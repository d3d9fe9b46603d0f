import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';

const SRC = fileURLToPath(new URL('../src', import.meta.url));

const OPEN_TO_ALL = ['support', 'native', 'xdr'];

/** The table in docs/architecture.md. A layer may also use whatever the layers that it names may use. */
const MAY_IMPORT = {
  cli: ['control', 'deploy', 'mount'],
  deploy: ['control', 'mount'],
  control: ['mount'],
  mount: ['fuse', 'vfs', 'layouts', 'metastripe'],
  metastripe: ['vfs'],
  vfs: ['pnfs'],
  layouts: ['pnfs', 'nfs3', 'storage'],
  pnfs: ['nfs4'],
  nfs4: ['rpc'],
  nfs3: ['rpc'],
  fuse: [],
  storage: [],
  rpc: [],
  sandbox: ['rpc'],
  support: [],
  native: [],
  xdr: [],
};

const reach = (layer) => [layer, ...MAY_IMPORT[layer].flatMap(reach)];
const layerOf = (file) => file.split('/')[0];
const isWire = (file) => /(^|\/)wire(\.js$|\/)/.test(file);

function isAllowed(from, to) {
  const layer = layerOf(from);
  if (OPEN_TO_ALL.includes(layerOf(to)) || reach(layer).includes(layerOf(to))) return true;
  if (layer === 'fuse') return to === 'vfs/file-system.js';
  // Sharing anything but declarations would let one mistake pass on both sides.
  if (layer === 'sandbox') return isWire(to);
  return from.startsWith('cli/demo') && layerOf(to) === 'sandbox';
}

const files = readdirSync(SRC, { recursive: true }).filter((file) => file.endsWith('.ts'));
const imports = files.flatMap((from) =>
  [...readFileSync(join(SRC, from), 'utf8').matchAll(/(?:from |import\()'(\.[^']+)'/g)].map(([, path]) => ({
    from,
    to: normalize(join(dirname(from), path)),
  })),
);

t.ok(imports.length > files.length, 'the imports were found');
t.same(
  files.filter((file) => !(layerOf(file) in MAY_IMPORT)),
  [],
  'every folder has its place',
);
t.same(
  imports.filter(({ from, to }) => !isAllowed(from, to)),
  [],
  'imports point only downwards',
);
