import { deferred } from '../../dist/support/async.js';
import { ErrnoError } from '../../dist/support/errors.js';
import { S_IFDIR, S_IFREG } from '../support/posix/application.js';
import { eventually } from '../support/process.js';

export const FILE_NODE = 2;
const HOUR_MS = 3_600_000;
const TIME = { seconds: 1n, nanoseconds: 0 };

/**
 * A root with one file, named "file", for seeing what a front end asks and what it does with the answers.
 * The kernel may cache everything. A test can replace any method.
 */
export function scriptedFileSystem() {
  const calls = [];
  const holds = new Map();
  let lastHandle = 0;

  const cached = (node) => ({
    statValidMs: HOUR_MS,
    stat: {
      ...{
        ino: fs.ino + BigInt(node),
        mode: (node === FILE_NODE ? S_IFREG : S_IFDIR) | 0o777,
        nlink: 1,
        uid: 0,
        gid: 0,
      },
      ...{ rdev: { major: 0, minor: 0 }, size: fs.data.length, blocks: 0, blksize: 4096 },
      ...{ atime: TIME, mtime: TIME, ctime: TIME },
    },
  });
  const entry = () => {
    fs.references++;
    return { node: FILE_NODE, nameValidMs: HOUR_MS, ...cached(FILE_NODE) };
  };
  const newHandle = () => {
    fs.handles.add(++lastHandle);
    return lastHandle;
  };
  const opened = () => ({ handle: newHandle(), keepCache: true, bypassCache: fs.bypassCache });

  const answers = {
    lookup: (_caller, _parent, name) => (String(name) === 'file' ? entry() : { node: undefined, nameValidMs: HOUR_MS }),
    getattr: (_caller, node) => cached(node),
    setattr: (_caller, node) => cached(node),
    open: opened,
    create: () => ({ ...entry(), ...opened() }),
    opendir: newHandle,
    readdir(_caller, _handle, position, accept) {
      if (position === 0n) accept({ name: Buffer.from('file'), ino: 2n, type: S_IFREG, next: 1n, claim: entry });
    },
    read: (_handle, { offset, length }, deliver) => deliver([fs.data.subarray(offset, offset + length)]),
    release: (handle) => void fs.handles.delete(handle),
    getxattr: () => Promise.reject(new ErrnoError('EOPNOTSUPP')),
    ...Object.fromEntries(['access', 'write', 'flush', 'fsync', 'setLock', 'testLock'].map((name) => [name, () => {}])),
  };

  const recorded = ([name, answer]) => [
    name,
    async (...args) => {
      calls.push({ name, args });
      await holds.get(name)?.promise;
      return answer(...args);
    },
  ];

  const fs = {
    data: Buffer.from('contents'),
    ino: 0n,
    bypassCache: false,
    references: 0,
    handles: new Set(),
    ...Object.fromEntries(Object.entries(answers).map(recorded)),
    attachKernel: (caches) => Object.assign(fs, { kernel: caches }),
    forget: (_node, count) => Object.assign(fs, { references: fs.references - count }),
    releasedir: (handle) => fs.handles.delete(handle),

    /** The arguments of each call of a method so far. */
    callsOf: (method) => calls.filter(({ name }) => name === method).map(({ args }) => args),

    /** Makes a method wait, as for a server that is down. Gives `reached()` and `resume()`. */
    hold(method) {
      const before = fs.callsOf(method).length;
      const gate = deferred();
      holds.set(method, gate);
      return {
        reached: () => eventually(`a call of ${method}`, () => fs.callsOf(method).length > before),
        resume: () => gate.resolve(),
      };
    },
  };
  return fs;
}
