/** The file system on a sandbox, in the test's own process and with no kernel in between. */
import { constants } from 'node:fs';
import { Nfs4Client } from '../../dist/nfs4/client.js';
import { newIdentity } from '../../dist/nfs4/registration.js';
import { Pnfs } from '../../dist/pnfs/pnfs.js';
import { silentLogger as log } from '../../dist/support/log.js';
import { ROOT_NODE } from '../../dist/vfs/file-system.js';
import { NfsFileSystem } from '../../dist/vfs/nfs-file-system.js';
import { DEFAULT_OPTIONS } from '../../dist/vfs/options.js';

export const { O_RDONLY, O_WRONLY, O_RDWR, O_EXCL, O_TRUNC, O_APPEND, O_DIRECT, O_SYNC } = constants;
export const ROOT = { uid: 0, gid: 0, groups: [] };

const failure = (errno) => Object.assign(new Error(errno), { errno });

/** The errno with which `work` fails, or `ok`. */
export const outcome = (work) =>
  work.then(
    () => 'ok',
    (error) => error.errno ?? Promise.reject(error),
  );

/** How many of each operation the MDS serves during `work`. `sequence` counts the compounds. */
export async function operationsDuring(sandbox, work) {
  await sandbox.resetCounters();
  await work();
  return (await sandbox.counters()).mds.operations;
}

function fileOf(fs, { handle, keepCache }, node, flags) {
  const owner = BigInt(handle);
  const request = (type, { start = 0, end = Infinity, ...rest }) => ({
    type,
    start,
    end,
    pid: handle,
    owner,
    flock: false,
    ...rest,
  });
  return {
    handle,
    node,
    keepCache,
    async read(offset = 0, length = 65536) {
      let text;
      await fs.read(handle, { offset, length, flags }, (data) => {
        text = Buffer.concat(data).toString();
      });
      return text;
    },
    write: (data, offset = 0) => fs.write(handle, { offset, data: Buffer.from(data), flags }),
    sync: () => fs.fsync(handle),
    lock: (type, { wait, ...how } = {}) => fs.setLock(handle, request(type, how), wait),
    testLock: (type, how = {}) => fs.testLock(handle, request(type, how)),
    close: () => fs.flush(handle, owner).finally(() => fs.release(handle)),
  };
}

/** Calls by path, as `caller`. Each directory on the way is looked up, as by a kernel that caches no names. */
export function pathCalls(fs, caller) {
  async function placeOf(path) {
    const names = path.split('/');
    const name = Buffer.from(names.pop());
    return [await nodeOf(names.join('/')), name];
  }
  async function lookup(path) {
    const entry = await fs.lookup(caller, ...(await placeOf(path)));
    if (entry.node === undefined) throw failure('ENOENT');
    return entry;
  }
  const nodeOf = async (path) => (path === '' ? ROOT_NODE : (await lookup(path)).node);
  async function open(path, flags = O_RDONLY) {
    const node = await nodeOf(path);
    return fileOf(fs, await fs.open(caller, node, flags), node, flags);
  }
  async function create(path, flags = O_RDWR, mode = 0o644) {
    const created = await fs.create(caller, ...(await placeOf(path)), mode, flags);
    return fileOf(fs, created, created.node, flags);
  }
  async function using(opening, use) {
    const file = await opening;
    return use(file).finally(file.close);
  }
  async function entries(path = '') {
    const handle = await fs.opendir(caller, await nodeOf(path));
    const found = [];
    try {
      for (let count = -1; count < found.length; ) {
        count = found.length;
        await fs.readdir(
          caller,
          handle,
          found.at(-1)?.next ?? 0n,
          (entry) => found.length < count + 100 && found.push(entry) > 0,
        );
      }
    } finally {
      fs.releasedir(handle);
    }
    return found.slice(2);
  }
  return {
    lookup,
    nodeOf,
    open,
    create,
    entries,
    list: async (path) => (await entries(path)).map(({ name }) => name.toString()).sort(),
    stat: async (path) => (await fs.getattr(caller, await nodeOf(path))).stat,
    change: async (path, changes) => (await fs.setattr(caller, await nodeOf(path), changes)).stat,
    readFile: (path) => using(open(path), (file) => file.read()),
    writeFile: (path, data, mode) => using(create(path, O_WRONLY | O_TRUNC, mode), (file) => file.write(data)),
    mkdir: async (path, mode = 0o755) => fs.mkdir(caller, ...(await placeOf(path)), mode),
    unlink: async (path) => fs.unlink(caller, ...(await placeOf(path))),
    rename: async (from, to) => fs.rename(caller, ...(await placeOf(from)), ...(await placeOf(to)), 0),
  };
}

/** `options` override the file system's defaults. `invalidated` lists what a kernel would have been told to drop. */
export async function useFileSystem(t, sandbox, { minorVersions = [2, 1], exportPath, ...options } = {}) {
  const client = await Nfs4Client.connect({
    endpoints: [{ host: sandbox.host, port: sandbox.port }],
    dial: { reservedPort: false, timeoutMs: 30_000 },
    connections: 1,
    timeoutMs: 30_000,
    patienceMs: Infinity,
    identity: newIdentity(),
    role: 'mds',
    minorVersions,
    log,
  });
  const pnfs = new Pnfs({ mds: client, log, drivers: [], smallFileBytes: 65536, ioTimeoutMs: 30_000 });
  let fs;
  t.teardown(async () => {
    await fs?.shutdown(5000);
    await client.close();
  });
  const parts = { client, pnfs, log, options: { ...DEFAULT_OPTIONS, ...options } };
  fs = await NfsFileSystem.open(parts, exportPath ?? sandbox.exportPath);
  const invalidated = { stats: [], data: [], names: [], sizes: [] };
  fs.attachKernel({
    invalidateStat: async (node) => void invalidated.stats.push(node),
    invalidateData: async (node) => void invalidated.data.push(node),
    raiseSize: async (_, size) => void invalidated.sizes.push(size()),
    invalidateName: async (_, name) => void invalidated.names.push(name.toString()),
  });
  return { fs, client, invalidated, ...pathCalls(fs, ROOT), as: (caller) => pathCalls(fs, { groups: [], ...caller }) };
}
