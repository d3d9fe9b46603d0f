/** Describes a request for `pnfs-mount trace`. Nothing here runs unless someone is tracing. */
import { join } from 'node:path';
import type { FileSystem } from '../../vfs/file-system.js';
import type { CallFacts } from '../call-monitor.js';
import { Opcode } from './protocol.js';
import type { Request } from './request.js';

const SYNONYMS: Partial<Record<Opcode, string>> = { [Opcode.READDIRPLUS]: 'readdir', [Opcode.RENAME2]: 'rename' };

const NAMES = new Map(
  Object.values(Opcode)
    .filter((opcode) => typeof opcode === 'number')
    .map((opcode) => [opcode, SYNONYMS[opcode] ?? Opcode[opcode].toLowerCase()]),
);

export const operationName = (opcode: Opcode): string => NAMES.get(opcode) ?? 'other';

/** How many bytes of arguments come before the name, for the requests that have one. */
const BEFORE_NAME: Partial<Record<Opcode, number>> = {
  [Opcode.LOOKUP]: 0,
  [Opcode.UNLINK]: 0,
  [Opcode.RMDIR]: 0,
  [Opcode.SYMLINK]: 0,
  [Opcode.MKDIR]: 8,
  [Opcode.MKNOD]: 16,
  [Opcode.CREATE]: 16,
};

/** A trace must not fail a request, which will itself be refused if it is malformed or names an unknown node. */
function quietly<T>(describe: () => T): T | undefined {
  try {
    return describe();
  } catch {
    return undefined;
  }
}

/** Call it before the request is served, which may change the names. */
export const factsOf = (request: Request, fileSystem: FileSystem): CallFacts =>
  quietly(() => readFacts(request, fileSystem)) ?? { pid: request.caller.pid, uid: request.caller.uid, path: '' };

function readFacts({ opcode, node, caller, args: unread }: Request, fileSystem: FileSystem): CallFacts {
  const args = unread.copy();
  const pathOf = (at: number, name: Buffer | string = ''): string =>
    join('/', fileSystem.describe(at).path, String(name));
  const facts = { pid: caller.pid, uid: caller.uid, path: pathOf(node) };
  const skipped = BEFORE_NAME[opcode];
  if (skipped !== undefined) return { ...facts, path: pathOf(node, args.skip(skipped).name()) };
  switch (opcode) {
    case Opcode.READ:
    case Opcode.WRITE:
      return { ...facts, offset: args.skip(8).u64(), length: args.u32() };
    case Opcode.LINK:
      return { ...facts, path: pathOf(args.u64()), newPath: pathOf(node, args.name()) };
    case Opcode.RENAME:
    case Opcode.RENAME2: {
      const newParent = args.u64();
      args.skip(opcode === Opcode.RENAME2 ? 8 : 0);
      return { ...facts, path: pathOf(node, args.name()), newPath: pathOf(newParent, args.name()) };
    }
    default:
      return facts;
  }
}

/** Call it once the request has been served. */
export function routeOf({ opcode, node }: Request, fileSystem: FileSystem): string | undefined {
  const { read, write } = quietly(() => fileSystem.describe(node).routes) ?? {};
  if (opcode === Opcode.READ) return read ?? 'memory';
  if (opcode === Opcode.WRITE) return write ?? 'memory';
  return opcode === Opcode.FLUSH || opcode === Opcode.FSYNC ? write : undefined;
}
