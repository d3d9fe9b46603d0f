/** What the daemon tells the kernel unasked. vfs/coherence decides when. */
import { writeSync } from 'node:fs';
import type { BlockingWriteHelper } from '../../native/blocking-write.js';
import { ignore, Semaphore } from '../../support/async.js';
import type { KernelCaches, NodeId } from '../../vfs/file-system.js';
import { FieldWriter } from './fields.js';
import { Notification, OUT_HEADER_SIZE } from './protocol.js';

/** As the first page to drop: none of them. */
const NO_PAGES = -1n;

/**
 * The name is looked up again, but not unhooked, which would show open files as deleted and drop mounts on it.
 * To a kernel before 6.2 this field is padding.
 */
const EXPIRE_ONLY = 1;
const EXPIRE_ONLY_SINCE = 38;

function notification(code: number, bodySize: number): FieldWriter {
  const size = OUT_HEADER_SIZE + bodySize;
  return new FieldWriter(size).u32(size).u32(code).skip(8);
}

const inodeNotification = (node: NodeId, fromOffset: bigint): Buffer =>
  notification(Notification.invalidateInode, 24).u64(node).bigU64(fromOffset).message;

/**
 * FUSE has no notification for a size alone. But on being given bytes to store, the kernel first makes the file long
 * enough for them, and only then copies them (fuse_notify_store in fs/fuse/dev.c). So this announces the file's last
 * byte, and is sent without it. A real byte could overwrite a newer one in a mapped page.
 */
function lastByteNotification(node: NodeId, size: number): Buffer {
  const out = notification(Notification.store, 24 + 1);
  return out
    .u64(node)
    .u64(size - 1)
    .u32(1)
    .message.subarray(0, -1);
}

/** How many inodes may have a notification under way, each on a thread. */
const MAX_BUSY_LANES = 64;

/**
 * Notifications that may wait in the kernel for a request that this process has yet to answer. Each inode has a lane,
 * so that a file whose data server is silent holds up no other. Equal ones that are waiting go as one, which bounds
 * the queues by what the kernel has cached.
 */
class Lanes {
  readonly #threads = new Semaphore(MAX_BUSY_LANES);
  readonly #lastByNode = new Map<NodeId, Promise<void>>();
  readonly #waitingByKey = new Map<string, Promise<void>>();
  #closed = false;

  constructor(
    private readonly helper: BlockingWriteHelper,
    private readonly fd: number,
  ) {}

  get isBusy(): boolean {
    return this.#lastByNode.size > 0;
  }

  send(node: NodeId, message: Buffer): Promise<void> {
    const key = message.toString('latin1');
    const sent =
      this.#waitingByKey.get(key) ??
      this.#inTurn(node, () => {
        this.#waitingByKey.delete(key);
        return this.#write(message, false);
      });
    this.#waitingByKey.set(key, sent);
    return sent;
  }

  /** `compose` runs when the notification's turn has come. */
  sendTorn(node: NodeId, compose: () => Buffer | undefined): Promise<void> {
    return this.#inTurn(node, () => this.#write(compose(), true));
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.#lastByNode.values());
  }

  #inTurn(node: NodeId, notify: () => Promise<void>): Promise<void> {
    const done: Promise<void> = Promise.resolve(this.#lastByNode.get(node)).then(async () => {
      await this.#threads.run(notify);
      if (this.#lastByNode.get(node) === done) this.#lastByNode.delete(node);
    });
    this.#lastByNode.set(node, done);
    return done;
  }

  /** Unless it is torn, it fails only when the kernel has nothing to drop. */
  async #write(message: Buffer | undefined, isTorn: boolean): Promise<void> {
    if (message !== undefined && !this.#closed) await this.helper.writeBlocking(this.fd, message, isTorn).catch(ignore);
  }
}

export class Invalidations implements KernelCaches {
  sparesNamesInUse = false;
  /** Apart, because a request that holds a directory's lock may be waiting for pages to be dropped. */
  readonly #pages: Lanes;
  readonly #names: Lanes;
  #closed = false;

  constructor(
    helper: BlockingWriteHelper,
    private readonly fd: number,
  ) {
    this.#pages = new Lanes(helper, fd);
    this.#names = new Lanes(helper, fd);
  }

  get isBusy(): boolean {
    return this.#pages.isBusy || this.#names.isBusy;
  }

  /** `minorVersion` is that of the kernel's FUSE protocol. */
  suitKernel(minorVersion: number): void {
    this.sparesNamesInUse = minorVersion >= EXPIRE_ONLY_SINCE;
  }

  async invalidateStat(node: NodeId): Promise<void> {
    try {
      if (!this.#closed) writeSync(this.fd, inodeNotification(node, NO_PAGES));
    } catch {
      // The kernel has already forgotten the node.
    }
  }

  invalidateData(node: NodeId): Promise<void> {
    return this.#pages.send(node, inodeNotification(node, 0n));
  }

  raiseSize(node: NodeId, size: () => number): Promise<void> {
    return this.#pages.sendTorn(node, () => {
      const end = Math.min(size(), Number.MAX_SAFE_INTEGER);
      return end > 0 ? lastByteNotification(node, end) : undefined;
    });
  }

  invalidateName(parent: NodeId, name: Buffer): Promise<void> {
    const out = notification(Notification.invalidateEntry, 16 + name.length + 1);
    return this.#names.send(parent, out.u64(parent).u32(name.length).u32(EXPIRE_ONLY).bytes(name).message);
  }

  /** Resolves once no thread uses the descriptor. Until then, requests must still be answered. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([this.#pages.close(), this.#names.close()]);
  }
}
