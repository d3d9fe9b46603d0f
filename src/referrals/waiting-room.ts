/**
 * Stands in for a server's file system while a successor is still taking it up, which lasts as long as that server is
 * away. Calls wait here as they would for any silent server: in their order, and on a soft mount only for a while.
 */
import { timedOut } from '../nfs4/link.js';
import { ignore } from '../support/async.js';
import type { Caller, FileSystem } from '../vfs/file-system.js';
import type { NfsFileSystem } from '../vfs/nfs-file-system.js';

export type MemberFileSystem = FileSystem & Pick<NfsFileSystem, 'referralAt'>;

/** A file system that is not there yet. */
export interface Expected {
  readonly server: string;
  readonly arrival: Promise<MemberFileSystem>;
  /** How long a call waits for it: Infinity on a hard mount. */
  readonly patienceMs: number;
}

type Method = keyof MemberFileSystem;
type Call = (fileSystem: MemberFileSystem) => Promise<unknown>;

interface Waiter {
  start(fileSystem: MemberFileSystem): void;
  fail(error: unknown): void;
}

/** Nobody waits for these, and nobody would ask again. */
const NOTICES: readonly Method[] = ['attachKernel', 'forget', 'releasedir'];

export class WaitingRoom {
  readonly standIn = new Proxy({} as MemberFileSystem, {
    get:
      (_, method: Method) =>
      (...args: unknown[]) =>
        this.#receive(method, args),
  });
  readonly #waiters = new Set<Waiter>();
  /** A `close` that has failed must still end its process's locks, and before that process takes new ones. */
  readonly #owedFlushes = new Map<string, Call>();
  #failure: { readonly error: unknown } | undefined;

  /** The stand-in must not be used once `onOpen` has been called. */
  constructor(
    private readonly expected: Expected,
    onOpen: (fileSystem: MemberFileSystem) => void,
  ) {
    void expected.arrival.then(
      async (fileSystem) => {
        for (const flush of this.#owedFlushes.values()) await flush(fileSystem).catch(ignore);
        onOpen(fileSystem);
        for (const waiter of this.#waiters) waiter.start(fileSystem);
      },
      (error: unknown) => {
        this.#failure = { error };
        for (const waiter of this.#waiters) waiter.fail(error);
      },
    );
  }

  #receive(method: Method, args: readonly unknown[]): unknown {
    if (method === 'describe') return { path: '', routes: {} };
    const call: Call = async (fileSystem) => Reflect.apply(fileSystem[method], fileSystem, args);
    if (NOTICES.includes(method)) return void this.#wait(call, Infinity).catch(ignore);
    if (method === 'release') return this.#wait(call, Infinity);
    // They can be read only while the caller lives, and it may be killed as it waits.
    void (args[0] as Partial<Caller>).groups;
    const onTimeout = method === 'flush' ? () => this.#owedFlushes.set(args.join(), call) : ignore;
    return this.#wait(call, this.expected.patienceMs, onTimeout);
  }

  #wait(call: Call, limitMs: number, onTimeout: () => void = ignore): Promise<unknown> {
    if (this.#failure !== undefined) return Promise.reject(this.#failure.error);
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        clearTimeout(timer);
        this.#waiters.delete(waiter);
      };
      const waiter: Waiter = {
        start: (fileSystem) => {
          leave();
          resolve(call(fileSystem));
        },
        fail: (error) => {
          leave();
          reject(error);
        },
      };
      const giveUp = (): void => {
        onTimeout();
        waiter.fail(timedOut(this.expected.server));
      };
      const timer = limitMs === Infinity ? undefined : setTimeout(giveUp, limitMs);
      this.#waiters.add(waiter);
    });
  }
}
