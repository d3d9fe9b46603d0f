import { ErrnoError } from '../../support/errors.js';
import { type Caller, type Entry, type FileSystem, type NodeId, ROOT_NODE } from '../../vfs/file-system.js';

/** libfuse never says what the kernel forgets, so the nodes used last are kept, and with them their caches. */
const KEPT_NODES = 8192;

/**
 * fuse-native has already replaced each byte that is not UTF-8 with U+FFFD, so two different names may arrive as one.
 * Refusing them keeps one file from being written in another's place.
 */
export function bytesOf(text: string): Buffer {
  if (text.includes('\ufffd')) throw new ErrnoError('EILSEQ');
  return Buffer.from(text);
}

/** Turns libfuse's paths into the file system's nodes. */
export class Paths {
  /** Least recently used first. Each holds one reference. */
  readonly #kept = new Set<NodeId>();

  constructor(
    private readonly fs: FileSystem,
    private readonly caller: Caller,
  ) {}

  async node(path: string): Promise<NodeId> {
    return path === '' || path === '/' ? ROOT_NODE : this.keep(await this.take(path));
  }

  /** The directory that holds `path`, and the name in it. */
  async place(path: string): Promise<[NodeId, Buffer]> {
    const slash = path.lastIndexOf('/');
    return [await this.node(path.slice(0, slash)), bytesOf(path.slice(slash + 1))];
  }

  /** The entry's reference is the caller's to give back. */
  async take(path: string): Promise<Entry> {
    const found = await this.fs.lookup(this.caller, ...(await this.place(path)));
    if (found.node === undefined) throw new ErrnoError('ENOENT');
    return found;
  }

  /** Takes over an entry's reference. */
  keep({ node }: Pick<Entry, 'node'>): NodeId {
    if (this.#kept.delete(node)) this.fs.forget(node, 1);
    this.#kept.add(node);
    for (const oldest of this.#kept) {
      if (this.#kept.size <= KEPT_NODES) break;
      this.#kept.delete(oldest);
      this.fs.forget(oldest, 1);
    }
    return node;
  }
}
