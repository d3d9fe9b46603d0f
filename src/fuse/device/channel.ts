import { closeSync, writevSync } from 'node:fs';
import { availableParallelism, constants } from 'node:os';
import type { DescriptorHelper, Watch } from '../../native/descriptors.js';
import { deferred } from '../../support/async.js';
import { systemCodeOf } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { KiB } from '../../support/range.js';
import { MAX_IO, PAGE, Slab } from '../../support/slab.js';
import { Opcode, OUT_HEADER_SIZE, WRITE_HEADERS_SIZE } from './protocol.js';
import { type Payload, Request, type Send } from './request.js';

const { EAGAIN, EINTR, ENODEV, ENOENT } = constants.errno;

/** After so many requests, the servers' replies get their turn. */
const REQUESTS_PER_TURN = 16;

/** A caller that waits for each answer is back within this time, and waking up for it costs more than serving it. */
const LINGER_MICROSECONDS = availableParallelism() > 1 ? 30 : 0;

/** A WRITE up to this size moves to a slab that fits, rather than holding a whole MiB while it waits. */
const LARGEST_MOVED_PAYLOAD = 64 * KiB;

/** A reply is one writev(2), which takes no more pieces than this. */
const IOV_MAX = 1024;

/** Room for the largest request, placed so that the payload of a WRITE starts on a page. */
class Inbox {
  readonly slab = Slab.take(PAGE + MAX_IO);
  readonly bytes = this.slab.bytes.subarray(PAGE - WRITE_HEADERS_SIZE);
}

/** A mounted descriptor of /dev/fuse, read and written on the event loop. */
export class Channel {
  /** An unmount ended the connection, and not an abort or a failure. */
  wasUnmounted = false;
  readonly #ended = deferred();
  readonly #header = Buffer.alloc(OUT_HEADER_SIZE);
  #inbox = new Inbox();
  #watch: Watch | undefined;
  #closed = false;

  constructor(
    private readonly helper: DescriptorHelper,
    readonly fd: number,
    private readonly log: Logger,
  ) {}

  /** Resolves once no more requests will come. */
  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  get listening(): boolean {
    return this.#watch !== undefined;
  }

  listen(onRequest: (request: Request) => void): void {
    const onReadable = (): void => {
      for (let turn = 0; turn < REQUESTS_PER_TURN; turn++) {
        const request = this.receive();
        if (request === undefined) return;
        onRequest(request);
      }
    };
    this.#watch = this.helper.watchReadable(this.fd, onReadable, LINGER_MICROSECONDS);
  }

  /** The next request, if one is waiting. Only after `listen`, which makes the descriptor non-blocking. */
  receive(): Request | undefined {
    const length = this.helper.readNow(this.fd, this.#inbox.bytes);
    if (length >= 0) return this.#takeRequest(length);
    if (length === -EAGAIN || length === -EINTR || length === -ENOENT) return undefined;
    this.wasUnmounted = length === -ENODEV;
    if (!this.wasUnmounted) this.log.warn({ errno: -length }, 'the connection to the kernel has failed');
    this.#stopListening();
    return undefined;
  }

  readonly send: Send = (unique, errno, body) => {
    if (this.#closed) return false;
    let length = OUT_HEADER_SIZE;
    for (const piece of body) length += piece.length;
    const header = this.#header;
    header.writeUInt32LE(length, 0);
    header.writeInt32LE(-errno, 4);
    header.writeUInt32LE(unique >>> 0, 8);
    header.writeUInt32LE(Math.floor(unique / 2 ** 32), 12);
    try {
      writevSync(this.fd, body.length < IOV_MAX ? [header, ...body] : [header, Buffer.concat(body)]);
      return true;
    } catch (error) {
      // ENOENT says that nobody waits for it any more.
      if (systemCodeOf(error) !== 'ENOENT') this.log.warn({ err: error }, 'the kernel refused a reply');
      return false;
    }
  };

  /** The kernel fails every later call on the mount, unless someone else holds the descriptor too. */
  close(): void {
    this.#stopListening();
    this.#closed = true;
    this.#inbox.slab.release();
    closeSync(this.fd);
  }

  #stopListening(): void {
    if (this.#watch !== undefined) this.helper.stopWatching(this.#watch);
    this.#watch = undefined;
    this.#ended.resolve();
  }

  #takeRequest(length: number): Request {
    const { bytes } = this.#inbox;
    const isWrite = bytes.readUInt32LE(4) === Opcode.WRITE;
    const message = Buffer.allocUnsafe(isWrite ? WRITE_HEADERS_SIZE : length);
    bytes.copy(message, 0, 0, message.length);
    return new Request(message, isWrite ? this.#takePayload(length - WRITE_HEADERS_SIZE) : undefined, this.send);
  }

  #takePayload(length: number): Payload {
    const { slab } = this.#inbox;
    if (length > LARGEST_MOVED_PAYLOAD) {
      this.#inbox = new Inbox();
      return { slab, data: slab.bytes.subarray(PAGE, PAGE + length) };
    }
    const fitting = Slab.take(length);
    slab.bytes.copy(fitting.bytes, 0, PAGE, PAGE + length);
    return { slab: fitting, data: fitting.bytes.subarray(0, length) };
  }
}
