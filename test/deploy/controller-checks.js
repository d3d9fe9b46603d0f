/** What the CSI controller must do on any server, with this file as the provisioner. */
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BIN, useMount } from '../support/mount.js';
import { run } from '../support/process.js';
import { call, decode, placeholder, textMap, useService } from './support.js';

const OK = { code: 'OK' };
const CLAIM = { 'csi.storage.k8s.io/pvc/name': 'data', 'csi.storage.k8s.io/pvc/namespace': 'team' };

/** `wrapper` is a command that runs the controller. */
export async function useController(t, source, flags = [], wrapper = []) {
  const home = mkdtempSync(join(tmpdir(), 'pnfs-controller-'));
  t.teardown(() => rmSync(home, { recursive: true, force: true }));
  const endpoint = `unix://${home}/csi.sock`;
  const env = { PNFS_MOUNT_RUNTIME_DIR: join(home, 'run') };
  const service = useService(t, [...wrapper, process.execPath, BIN, 'csi-controller', '--endpoint', endpoint], env);
  await service.logged('serving CSI');

  const ask = (method, request) => call(endpoint, `/csi.v1.Controller/${method}`, request);
  const capability = { 2: { 2: flags }, 3: { 1: 5 } };
  async function create(name, parameters = {}, fields = {}) {
    const request = { 1: name, 2: { 1: 1024 }, 3: capability, 4: textMap({ source, ...parameters }), ...fields };
    const answer = await ask('CreateVolume', request);
    if (answer.code !== 'OK') return answer;
    const volume = decode(answer.reply[1][0]);
    const context = Object.fromEntries(volume[3].map(decode).map((entry) => [String(entry[1]), String(entry[2])]));
    return { code: 'OK', capacity: volume[1]?.[0], id: String(volume[2]), context };
  }
  return {
    home,
    endpoint,
    capability,
    ask,
    create,
    remove: ({ id }, fields) => ask('DeleteVolume', { 1: id, ...fields }),
  };
}

export async function checkController(t, source, flags = [], wrapper = []) {
  const controller = await useController(t, source, flags, wrapper);
  const { create, remove } = controller;
  const { path } = await useMount(t, source, [...flags, 'noac,lookupcache=none']);
  const list = (name = '') =>
    readdirSync(path(name))
      .filter((each) => !each.startsWith('.pnfs-mount-volumes') || /deleting|making/.test(each))
      .sort();
  const before = list();
  const added = () => list().filter((name) => !before.includes(name));

  await t.test('a volume is made once, and deleted with all that is in it and nothing else', async (t) => {
    const parameters = {
      SubDir: ['pvc.metadata.namespace', 'pvc.metadata.name'].map(placeholder).join('/'),
      mountPermissions: '0770',
      ...CLAIM,
    };
    const volume = await create('pv-1', parameters);
    t.match(volume, { code: 'OK', capacity: 1024, context: { source, subDir: 'team/data' } });
    t.equal(statSync(path('team/data')).mode & 0o7777, 0o770);
    t.strictSame(await create('pv-1', parameters), volume);
    t.match(await create('pv-1', { ...parameters, SubDir: 'elsewhere' }), { code: 'ALREADY_EXISTS' });
    t.match(await create('pv-1', parameters, { 2: { 1: 2048 } }), { code: 'ALREADY_EXISTS' });

    writeFileSync(path('team/neighbour'), 'not in the volume');
    mkdirSync(path('team/data/a/b'), { recursive: true });
    for (const target of ['..', '../neighbour', '/']) symlinkSync(target, path(`team/data/link${target.length}`));
    await run('sh', ['-c', 'for n in $(seq 150); do mkdir "a/$1$n"; done', '-', 'x'.repeat(240)], {
      cwd: path('team/data'),
    });
    writeFileSync(Buffer.concat([Buffer.from(path('team/data/a/b/')), Buffer.from([0xff])]), 'not UTF-8');
    for (const round of [1, 2]) t.match(await remove(volume), OK, `round ${round}`);
    t.strictSame(list('team'), ['neighbour']);
    rmSync(path('team'), { recursive: true });
  });

  await t.test('retain and archive keep the files, and no archive replaces another', async (t) => {
    for (const [name, onDelete] of Object.entries({ first: 'archive', second: 'Archive', third: 'retain' })) {
      const volume = await create(name, { subdir: 'kept', onDelete });
      writeFileSync(path('kept/file'), name);
      for (const round of [1, 2]) t.match(await remove(volume), OK, `${onDelete}, round ${round}`);
    }
    t.match(added(), [/^archived-kept$/, /^archived-kept-./, /^kept$/]);
    t.strictSame(
      added().map((name) => readFileSync(path(name, 'file'), 'utf8')),
      ['first', 'second', 'third'],
    );
  });

  await t.test('what the controller did not make for the volume stays', async (t) => {
    t.match(await remove(await create('adopter', { subDir: 'kept' })), OK);
    t.strictSame(list('kept'), ['file'], 'a directory that was there before');

    const replaced = await create('replaced');
    await run('sh', ['-c', 'rmdir replaced && mkdir replaced && touch replaced/file'], { cwd: path() });
    t.match(await remove(replaced), OK);
    t.strictSame(list('replaced'), ['file'], 'one that has taken its name');

    const outer = await create('outer');
    const inner = await create('inner', { subDir: 'outer/inner' });
    t.match(await remove(outer), OK);
    t.strictSame(list('outer'), ['inner'], 'another volume within it');
    t.match(await remove(inner), OK);
    t.strictSame(list('outer'), []);

    const around = await create('around');
    const retained = await create('retained', { subDir: 'around/retained', onDelete: 'retain' });
    for (const volume of [retained, around]) t.match(await remove(volume), OK);
    t.strictSame(list('around'), ['retained'], 'a retained volume within it');

    const lender = await create('lender');
    t.match(await create('lodger', { source: `${source}/lender` }), OK);
    t.match(await remove(lender), OK);
    t.strictSame(list('lender'), ['lodger'], 'the volumes of a share within it');

    symlinkSync('kept', path('link'));
    t.match(await create('linked', { subDir: 'link/below' }), { code: 'FAILED_PRECONDITION' });
    t.match(await remove({ id: `${source}#kept#` }), OK);
    t.strictSame(list('kept'), ['file'], 'what a link or a foreign id names');
  });

  await t.test('calls at the same time', async (t) => {
    const names = ['a', 'a', 'a', 'b', 'c', 'd'];
    const answers = await Promise.all(names.map((name) => create(name, { subDir: `many/${name}` })));
    const outcomes = (all) => [...new Set(all.map(({ code }) => code))].filter((code) => code !== 'ABORTED');
    t.strictSame(outcomes(answers), ['OK']);
    t.strictSame(list('many'), ['a', 'b', 'c', 'd']);
    const volumes = answers.filter(({ id }) => id);
    t.strictSame(outcomes(await Promise.all([...volumes, ...volumes].map((volume) => remove(volume)))), ['OK']);
    t.strictSame(list('many'), []);
    t.strictSame(readdirSync(path('.pnfs-mount-volumes')), [], 'no record is left');
  });
  return { ...controller, path };
}
