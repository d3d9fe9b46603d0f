/**
 * Opens one server's export for a daemon that follows a dead one. The order is what keeps the data safe:
 *
 * 1. The changes to names that were under way are settled, on the dead daemon's session.
 * 2. Its sessions are destroyed. Its other writes are seen to by each file that had one (pnfs/arrears.ts).
 * 3. The same client id gets a new session, and its opens and locks are taken up.
 * 4. Silent data servers are waited for, now that the lease is renewed. The unsafe writes are sent again.
 *    Only then are requests served.
 */
import type { Leftover } from '../fuse/device/journal.js';
import type { Progress } from '../handover/attempt.js';
import type { RowOf } from '../handover/ledger.js';
import { type ClientOptions, Nfs4Client } from '../nfs4/client.js';
import { DeadSession } from '../nfs4/dead-session.js';
import type { InheritedWrite } from '../pnfs/unsafe-write.js';
import { formatEndpoint } from '../rpc/address.js';
import { dialToPeer } from '../rpc/dial.js';
import type { FlavorName } from '../rpc/protection.js';
import { backoffMs, endsWithin, ignore, sleep, within } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { NfsFileSystem } from '../vfs/nfs-file-system.js';
import type { FileSystemParts } from '../vfs/server/server.js';
import { unsavedPathsIn } from '../vfs/succession/unsaved-paths.js';
import { stepMsOf } from './export.js';
import type { Negotiation } from './kerberos.js';
import type { Storage } from './storage.js';
import { followClientId, type InheritedServer } from './succession.js';

/** For the end of a session with another server, while nothing renews the lease. */
const PEER_WAIT_MS = 1000;

/** What the heirs of one mount have in common. */
export interface Kin {
  readonly log: Logger;
  readonly leftovers: readonly Leftover[];
  /** Whether the request has made progress on this heir's server. */
  isOwn(leftover: Leftover): boolean;
}

export class Heir {
  readonly #begun: readonly Leftover[];
  readonly #writes: readonly InheritedWrite[];
  readonly #clientRow: RowOf<'client'>;
  /** The endings that have not come yet of sessions that may have carried a write. */
  readonly #unendedWriters = new Set<Promise<void>>();
  /** The endings of sessions with other metadata servers that have not come yet. */
  readonly #unendedPeers = new Set<Promise<void>>();

  /** Claims the bytes of the unsafe writes. They and their rows stay as they are for as long as the server is away. */
  constructor(
    readonly server: InheritedServer,
    private readonly kin: Kin,
  ) {
    const { ledger } = server;
    this.#begun = kin.leftovers.filter(kin.isOwn);
    const writes = ledger.writes.takeInherited().map((row) => ({ row, ...row.value }));
    for (const { row } of writes.filter(({ row }) => row.mark === 0)) row.remove();
    this.#writes = writes
      .filter(({ row }) => !row.isRemoved)
      .sort((a, b) => a.order - b.order)
      .map(({ row, offset, place }) => ({ row, offset, ...ledger.slabs.claim(place, row.mark) }));
    this.#clientRow = ledger.client.takeInherited()[0] as RowOf<'client'>;
  }

  /** While the export is not open: the files of which the server lacks some bytes. */
  get unsavedPaths(): string[] {
    return unsavedPathsIn(this.server.ledger, this.#writes);
  }

  get name(): string {
    return formatEndpoint(this.server.place.endpoint);
  }

  get unsafeBytes(): number {
    return this.#writes.reduce((sum, { data }) => sum + data.length, 0);
  }

  /** A data server refuses a late WRITE only while we hold no layout (RFC 5661, section 13.11). */
  readonly whyNoLayouts = (): string | undefined =>
    this.#unendedWriters.size > 0 ? 'a silent server may still hold a WRITE of the last daemon' : undefined;

  /** After `connect`. Resolves when no other metadata server can hold a change any more. Undefined if that is so now. */
  get lateChanges(): Promise<unknown> | undefined {
    return this.#unendedPeers.size === 0 ? undefined : Promise.all(this.#unendedPeers);
  }

  /** Steps 1 to 3. It waits for the server for as long as that takes. */
  async connect(fresh: ClientOptions, negotiation: Negotiation, storage: Storage): Promise<Nfs4Client> {
    const { owner, verifier, minorVersion, flavors, place } = this.server;
    const identity = { ...fresh.identity, owner: Buffer.from(owner, 'hex'), verifier: Buffer.from(verifier, 'hex') };
    const security = await this.#persistently(() => negotiation.prepare(identity.credential, flavors[0]));
    const options = { ...fresh, identity, security, endpoints: [place.endpoint], minorVersions: [minorVersion] };
    await Promise.all([this.#endSessions(options), storage.outwaitDeadDaemon(this.server.ledger)]);
    const { clientId } = this.#clientRow.value;
    const client = await this.#persistently(() => Nfs4Client.succeed(options, clientId, stepMsOf(place.options)));
    client.flavors.settle(flavors[1]);
    return client;
  }

  /** Steps 3 and 4. */
  openFileSystem(parts: FileSystemParts): Promise<NfsFileSystem> {
    const { ledger } = this.server;
    const unanswered = new Map<number, Progress | undefined>(this.kin.leftovers.map(({ id }) => [id, undefined]));
    for (const { id, progress } of this.#begun) if (!progress?.isRemoved) unanswered.set(id, progress?.value);
    const resume = (): Promise<void> => {
      const { isRecovering } = this.#clientRow.value;
      followClientId(parts.client, ledger, this.#clientRow);
      return parts.client.resume(isRecovering);
    };
    const outwaitWriters = (): Promise<boolean> => this.#outwaitWriters();
    return NfsFileSystem.inherit(parts, { ledger, unanswered, writes: this.#writes, resume, outwaitWriters });
  }

  async #endSessions(options: ClientOptions): Promise<void> {
    const { ledger, place } = this.server;
    // Up to a third of the lease had gone at the death, and nothing renews it yet.
    const peerAnswerMs = Math.min(place.options.ioTimeoutMs, this.#clientRow.mark / 3 || Infinity);
    const sessions = ledger.sessions.takeInherited().map((row) => {
      const record = row.value;
      const isHome = record.address === place.endpoint.address && record.port === place.endpoint.port;
      const peer = record.isDataServer ? 'dataServer' : 'named';
      const dial = isHome ? options.dial : dialToPeer(options.dial, peer, options.dial.timeoutMs);
      const security = options.security && { ...options.security, flavor: record.flavor as FlavorName };
      return { row, isHome, session: new DeadSession(record, { ...options, dial, security }) };
    });
    const settling = this.#begun.map(async ({ progress: row }) => {
      // On a soft mount the request may fail meanwhile, which removes the row.
      const sent = row?.isRemoved ? undefined : row?.value;
      if (row === undefined || sent?.kind !== 'sent') return;
      const isAwaited = (): boolean => !row.isRemoved && row.value.kind === 'sent';
      const carrier = sessions.find(({ session }) => session.hasCarried(sent));
      const limitMs = carrier?.isHome ? Infinity : peerAnswerMs;
      const doubtful = { kind: 'doubtful' } as const;
      const outcome = carrier
        ? await within(limitMs, carrier.session.settle(sent, isAwaited), () => new Error()).catch(() => doubtful)
        : doubtful;
      if (outcome === undefined) row.remove();
      else row.set(outcome);
    });
    await Promise.all(settling);
    const endings = sessions.map(({ row, isHome, session }) => {
      const ended: Promise<void> = session.destroy().then(() => {
        row.remove();
        this.#unendedWriters.delete(ended);
        this.#unendedPeers.delete(ended);
      });
      // The next daemon must still know it when the writes have been saved some other way.
      if (this.#writes.length > 0) row.mark = 1;
      if (row.mark === 1) this.#unendedWriters.add(ended);
      if (!isHome && !row.value.isDataServer) this.#unendedPeers.add(ended);
      return endsWithin(isHome ? Infinity : PEER_WAIT_MS, ended).catch(ignore);
    });
    await Promise.all(endings);
  }

  /** Gives false if one of the sessions may still carry out a WRITE. */
  async #outwaitWriters(): Promise<boolean> {
    // Otherwise an earlier successor has waited already.
    if (this.#writes.length > 0)
      await endsWithin(this.server.place.options.ioTimeoutMs, Promise.all(this.#unendedWriters)).catch(ignore);
    return this.#unendedWriters.size === 0;
  }

  async #persistently<T>(step: () => Promise<T>): Promise<T> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await step();
      } catch (error) {
        if (attempt === 0)
          this.kin.log.warn({ server: this.name, reason: messageOf(error) }, 'waiting to take the mount up');
        await sleep(backoffMs(attempt, 50, 2000));
      }
    }
  }
}
