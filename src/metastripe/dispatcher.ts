/** Sends a compound to the server that a layout names, and decides when the first server must stand in. */
import type { CallOptions } from '../nfs4/client.js';
import { hasStatus, isStateLost, Nfs4Error } from '../nfs4/errors.js';
import type { Request } from '../nfs4/wire/operation.js';
import { sleep } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import type { Context } from './context.js';
import type { Layout } from './layout.js';
import type { Layouts } from './layouts.js';
import type { MetadataServer, Servers } from './servers.js';

/** A device, and the layout that gives leave to use it. */
export interface Route {
  readonly layout: Layout;
  readonly device: Buffer;
}

/** The first server has to serve. */
export interface Fallback {
  /** The other server may have made the change that was asked for, but can no longer start on it. */
  readonly isInDoubt: boolean;
}

const UNSENT: Fallback = { isInDoubt: false };

/** The session was lost, and with it the reply to whatever had been sent. */
const isSessionLost = (error: unknown): boolean => hasStatus(error, 'STALE_CLIENTID', 'BADSESSION');

/** What says something of the server that was asked, and nothing of the file. */
const isDeclined = (error: Nfs4Error): boolean =>
  isStateLost(error) ||
  hasStatus(error, 'XDEV', 'PNFS_NO_LAYOUT', 'DELAY', 'GRACE', 'NOTSUPP', 'OP_ILLEGAL', 'TOO_MANY_OPS', 'SERVERFAULT');

const mutates = ({ spec }: Request): boolean => spec.mutates === true;

export class Dispatcher {
  /** How often the first server has stood in, by the reason. */
  readonly fallbacks: Record<string, number> = {};

  constructor(
    private readonly context: Context,
    private readonly layouts: Layouts,
    private readonly servers: Servers,
  ) {}

  countFallback(reason: string): Fallback {
    this.fallbacks[reason] = (this.fallbacks[reason] ?? 0) + 1;
    return UNSENT;
  }

  /** Undefined, and counted as a fallback, if it cannot be used just now. */
  async serverOf({ layout, device }: Route): Promise<MetadataServer | undefined> {
    const server = await this.servers.of(device);
    if (server === undefined) this.countFallback('a server has no usable address');
    else if (!(await server.reach())) this.countFallback('a server does not answer');
    else if (layout.isHeld) return server;
    return undefined;
  }

  /** `onDone` runs before the layout can be returned. */
  async send(
    { layout }: Route,
    server: MetadataServer,
    requests: readonly Request[],
    options: CallOptions,
    onDone?: (results: readonly unknown[]) => void,
  ): Promise<unknown[] | Fallback> {
    if (!layout.isHeld) return UNSENT;
    let transmissions = 0;
    const gate = (): void => {
      options.gate?.();
      transmissions++;
    };
    try {
      return await layout.during(async () => {
        const results = await server.call(requests, { credential: options.credential, attempt: options.attempt, gate });
        onDone?.(results);
        return results;
      });
    } catch (error) {
      // The copy that a server has answered with a refusal of the session was not carried out.
      const isInDoubt = transmissions > Number(isSessionLost(error)) && requests.some(mutates);
      if (isSessionLost(error)) return { ...this.countFallback('a server has restarted'), isInDoubt };
      if (error instanceof Nfs4Error) return this.#refused(layout, requests, error);
      server.noteSilence(error);
      if (isInDoubt) await this.#fence(server);
      return { ...this.countFallback('a server does not answer'), isInDoubt };
    }
  }

  #refused(layout: Layout, requests: readonly Request[], error: Nfs4Error): Fallback {
    // That is how a revoked layout shows (section 6.2).
    if (error.code === 'PNFS_NO_LAYOUT') void this.layouts.giveBack(layout);
    if (!isDeclined(error) || requests.slice(0, error.results.length).some(mutates)) throw error;
    return this.countFallback(`a server said NFS4ERR_${error.code}`);
  }

  /**
   * A change that got no answer may still be made, and could then undo a later one. A server refuses it while we hold no
   * layout (section 6.7.1), so none is held until its session has been destroyed or has had time to expire.
   */
  async #fence(server: MetadataServer): Promise<void> {
    const expired = sleep(2 * server.leaseMs, undefined, { ref: false });
    if (await this.layouts.suspend(Promise.race([server.recovered(), expired]))) return;
    throw new ErrnoError(
      'EIO',
      `${server.name} did not answer, and ${this.context.mds.name} kept its layouts in force`,
    );
  }
}
