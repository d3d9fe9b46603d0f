import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';

const SRC = fileURLToPath(new URL('../src', import.meta.url));

const OPEN_TO_ALL = ['support', 'native', 'xdr', 'movers', 'handover'];

/** The table in docs/architecture.md. A layer may also use whatever the layers that it names may use. */
const MAY_IMPORT = {
  cli: ['control', 'deploy', 'mount'],
  deploy: ['control', 'mount'],
  control: ['mount'],
  mount: ['fuse', 'vfs', 'layouts', 'metastripe', 'referrals'],
  referrals: ['vfs'],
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
  movers: [],
  xdr: [],
  handover: [],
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

/** In the order of docs/architecture.md. The files beside the rooms are open to all of them, but for the one on top. */
const ROOMS = ['coherence', 'inodes', 'server', 'names', 'attributes', 'files', 'succession', 'nfs-file-system'];
const INODE_AND_PARTS = ['inode', 'open-file', 'name-cache'].map((name) => `vfs/inodes/${name}`);

const withinVfs = imports
  .filter(({ from, to }) => layerOf(from) === 'vfs' && layerOf(to) === 'vfs')
  .map(({ from, to }) => ({ from: from.slice(0, -3), to: to.slice(0, -3) }));
const rankOf = (file) => ROOMS.indexOf(file.split('/')[1]);
const roomFiles = files.filter((file) => layerOf(file) === 'vfs');

function reachedFrom(file, reached = new Set()) {
  for (const { from, to } of withinVfs) if (from === file && !reached.has(to)) reachedFrom(to, reached.add(to));
  return reached;
}

t.same(
  withinVfs.filter(({ from, to }) => rankOf(from) >= 0 && rankOf(from) < rankOf(to)),
  [],
  'a room of vfs imports only those before it',
);
t.same(
  roomFiles
    .map((file) => file.slice(0, -3))
    .filter((file) => reachedFrom(file).has(file) && !INODE_AND_PARTS.includes(file)),
  [],
  'no imports in vfs run in a circle, but between an inode and its parts',
);
t.same(
  roomFiles.filter((file) => !readFileSync(join(SRC, file), 'utf8').startsWith('/**')),
  [],
  'every file of vfs opens with its job',
);
