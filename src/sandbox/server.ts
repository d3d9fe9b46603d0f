import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, createServer, type Server as Listener, type Socket } from 'node:net';
import type { StatusName } from '../nfs4/wire/status.js';
import type { Endpoint } from '../rpc/address.js';
import { type CallHandler, Connection } from '../rpc/connection.js';
import { Condition, ignore, sleep } from '../support/async.js';

const LOOPBACK = '127.0.0.1';

/** How much idle time a rate limit gives back, which makes up for timers that fire late. */
const BURST_MS = 5;

/** Something that a test makes go wrong with the next calls of one operation. */
export interface Fault {
  /** As in the counters, such as `write` or `layoutGet`. */
  readonly operation: string;
  /** How many calls pass unharmed first: none if left out. */
  readonly after?: number;
  /** How many calls it strikes: one if left out. May be Infinity. */
  readonly times?: number;
  /** Fails with this status, and does nothing. */
  readonly status?: StatusName;
  /** What follows the status on the wire, for the few that carry something. */
  readonly detail?: unknown;
  /** Does the work, then sends no reply (`drop`), resets the connection (`reset`) or waits for `release` (`hold`). */
  readonly reply?: 'drop' | 'reset' | 'hold';
  /** iSCSI and NFSv3 only: the work itself waits for `release`, and outlasts its connection, as on tgt. */
  readonly stalls?: boolean;
  /** Moves at most this many bytes of a READ or WRITE. */
  readonly shorten?: number;
  /** Replaces the body of each segment of a LAYOUTGET, or the address of a GETDEVICEINFO. */
  readonly body?: Buffer;
  /** Replaces fields of the result. */
  readonly result?: Readonly<Record<string, unknown>>;
  /** Overwrites a few words of the encoded reply, chosen by this seed. */
  readonly mangle?: number;
}

export interface Counters {
  readonly operations: Record<string, number>;
  read: number;
  written: number;
  connections: number;
  /** The most calls that were being served at one time. */
  mostInFlight: number;
}

const noCounts = (): Counters => ({ operations: {}, read: 0, written: 0, connections: 0, mostInFlight: 0 });

/** One server on the loopback address, with everything that a test can do to it, whatever protocol it speaks. */
export class Server {
  counters = noCounts();
  /** The write verifier, which changes with every restart. */
  verifier: Buffer = randomBytes(8);
  /** It changes before each COMMIT as well. */
  hasFickleVerifier = false;
  delayMs = 0;
  bytesPerSecond = Infinity;
  callsPerSecond = Infinity;
  /** Each forgets what a crash would lose. */
  readonly onCrash: (() => void)[] = [];
  /** Stands between each new connection and the RPC service. */
  front: ((socket: Socket, accept: (socket: Socket) => void) => void) | undefined;
  readonly endpoints: Endpoint[] = [];
  readonly #listeners: Listener[] = [];
  readonly #sockets = new Set<Socket>();
  readonly #changed = new Condition();
  #faults: { fault: Fault; skip: number; left: number }[] = [];
  #isFrozen = false;
  #crashes = 0;
  #releases = 0;
  #inFlight = 0;
  #freeAt = 0;

  constructor(readonly name: string) {}

  get isAnswering(): boolean {
    return !this.#isFrozen && this.#listeners.some(({ listening }) => listening);
  }

  /** Adds an address. For a protocol other than RPC, serve each command inside `serve`. */
  async listen(onSocket: (socket: Socket) => void, port = 0): Promise<Endpoint> {
    const listener = createServer((socket) => {
      this.counters.connections++;
      this.#sockets.add(socket.on('error', ignore).on('close', () => this.#sockets.delete(socket)));
      onSocket(socket);
    });
    await once(listener.listen(port, LOOPBACK), 'listening');
    const endpoint = { host: LOOPBACK, port: (listener.address() as AddressInfo).port };
    this.#listeners.push(listener);
    this.endpoints.push(endpoint);
    return endpoint;
  }

  listenRpc(handler: CallHandler, port = 0): Promise<Endpoint> {
    const accept = (socket: Socket): void =>
      void Connection.accept(socket, (...call) => this.serve(() => handler(...call)));
    return this.listen((socket) => (this.front ? this.front(socket, accept) : accept(socket)), port);
  }

  /**
   * Runs one call once the server is not frozen, even if its sender has given up by then, and then waits out the
   * delay. Gives undefined for a call that a crash overtook.
   */
  async serve<T>(work: () => T | Promise<T>): Promise<T | undefined> {
    const crashes = this.#crashes;
    this.counters.mostInFlight = Math.max(this.counters.mostInFlight, ++this.#inFlight);
    try {
      while (this.#isFrozen) await this.#changed.wait();
      if (crashes !== this.#crashes) return undefined;
      const result = await work();
      if (this.callsPerSecond < Infinity) await this.#occupy(1000 / this.callsPerSecond);
      if (this.delayMs > 0) await sleep(this.delayMs);
      return result;
    } finally {
      this.#inFlight--;
    }
  }

  /** Counts an operation, and gives the fault that is to strike it, if any. */
  begin(operation: string): Fault | undefined {
    const { operations } = this.counters;
    operations[operation] = (operations[operation] ?? 0) + 1;
    if (this.hasFickleVerifier && operation === 'commit') this.verifier = randomBytes(8);
    const armed = this.#faults.find(({ fault, left }) => fault.operation === operation && left > 0);
    if (armed === undefined || armed.skip-- > 0) return undefined;
    armed.left--;
    return armed.fault;
  }

  /** Counts file data, and resolves when the rate limit would have let it through. Wait for that before replying. */
  async moved(direction: 'read' | 'written', bytes: number): Promise<void> {
    this.counters[direction] += bytes;
    if (this.bytesPerSecond < Infinity) await this.#occupy((1000 * bytes) / this.bytesPerSecond);
  }

  /** Does to a reply what the fault says, and gives whether it is still to be sent. */
  async mayReply(fault: Fault | undefined): Promise<boolean> {
    if (fault?.reply === 'reset') this.resetConnections();
    if (fault?.reply !== 'hold') return fault?.reply === undefined;
    for (const releases = this.#releases; releases === this.#releases; ) await this.#changed.wait();
    return true;
  }

  inject(fault: Fault): void {
    this.#faults = this.#faults.filter(({ left }) => left > 0);
    this.#faults.push({ fault, skip: fault.after ?? 0, left: fault.times ?? 1 });
  }

  /** Disarms every fault, and sends the replies that were held. */
  release(): void {
    this.#faults = [];
    this.#releases++;
    this.#changed.notify();
  }

  setFrozen(isFrozen: boolean): void {
    this.#isFrozen = isFrozen;
    this.#changed.notify();
  }

  resetCounters(): void {
    this.counters = noCounts();
  }

  resetConnections(): void {
    for (const socket of this.#sockets) {
      if (socket.writableEnded) socket.destroy();
      else if (!socket.destroyed) socket.resetAndDestroy();
    }
  }

  /** Refuses new connections at one address. */
  closeAddress(index: number): void {
    this.#listeners[index]?.close();
  }

  /** A crash, after which connections are refused until `restart`. */
  kill(): void {
    for (const listener of this.#listeners) listener.close();
    this.#crash();
  }

  async restart(): Promise<void> {
    this.#crash();
    for (const [index, listener] of this.#listeners.entries()) {
      if (!listener.listening) await once(listener.listen(this.endpoints[index]?.port, LOOPBACK), 'listening');
    }
  }

  /** Resolves when the server, which does one thing at a time, has spent this long on the caller. */
  async #occupy(ms: number): Promise<void> {
    const now = performance.now();
    this.#freeAt = Math.max(this.#freeAt, now - BURST_MS) + ms;
    if (this.#freeAt - now >= 1) await sleep(this.#freeAt - now);
  }

  #crash(): void {
    this.#crashes++;
    this.verifier = randomBytes(8);
    this.resetConnections();
    for (const forget of this.onCrash) forget();
    this.setFrozen(false);
  }
}
