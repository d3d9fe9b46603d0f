/**
 * What the parts of a client's state share. Imports run one way, so a part knows its owner only by an interface:
 *
 *     client-state > file-state > write-delegation, recovery > file-locks > lock-owner > hold > open-state > context
 */
import type { Ledger } from '../../handover/ledger.js';
import type { Credential } from '../../rpc/message.js';
import { unpooled } from '../../support/bytes.js';
import type { Logger } from '../../support/log.js';
import type { CallOptions, Nfs4Client } from '../client.js';
import type { Request, Results } from '../wire/operation.js';
import type { FileHandle, Stateid } from '../wire/types.js';

/** The client, or whatever may pass a compound to another server that shares its state. */
export interface CompoundSender {
  call<const Requests extends readonly Request[]>(requests: Requests, options: CallOptions): Promise<Results<Requests>>;
}

/** An open or a delegation on its way back to the server. */
export interface Return {
  readonly kind: 'open' | 'delegation';
  readonly fileHandle: FileHandle;
  readonly credential: Credential;
  readonly grant: Grant;
}

export interface Returns {
  /** Resolves when the server has the state back, or cannot be given it. */
  add(item: Return): Promise<void>;
  /** Sends what is queued for one file, or for all, without delay. */
  hurry(fileHandle?: FileHandle): Promise<void>;
}

/** A file as the caches above hold it. */
export interface CachedFile {
  /** With our unsafe writes counted. */
  readonly size: number;
  readonly hasUnsafeWrites: boolean;
  /** Resolves when the writes so far are safe. */
  save(): Promise<void>;
}

/** What the state of one file needs of the state of the whole client. */
export interface StateContext {
  readonly client: Nfs4Client;
  readonly lockServer: CompoundSender;
  readonly log: Logger;
  readonly returns: Returns;
  readonly isReclaiming: boolean;
  /** On a mount that can outlive its daemon. */
  readonly ledger?: Ledger | undefined;
  /** False once the server has answered a wish for a write delegation with a read delegation, as Linux 6.1 does. */
  mayGrantWriteDelegations: boolean;
  /** Resolves once no reclaim is running. */
  reclaimed(): Promise<void>;
  /** Others may have changed the file unseen: a delegation or a lock no longer protects it. */
  exposed(file: { readonly key: string }, what: 'attributes' | 'data'): void;
  cached(file: { readonly key: string }): CachedFile | undefined;
}

/** A stateid, and the client id under which it was granted. */
export interface Grant {
  readonly stateid: Stateid;
  readonly epoch: number;
}

/**
 * A seqid of 0 means the newest (RFC 5661, section 8.2.2), so no reply that overtakes another can leave us showing an
 * old one. That is safe for CLOSE too, because an open-owner is never used again once its CLOSE is queued.
 */
export const grantOf = ({ other }: Stateid, epoch: number): Grant => ({
  stateid: { seqid: 0, other: unpooled(other) },
  epoch,
});

export const isSameState = (a: Stateid | undefined, b: Stateid): boolean => a?.other.equals(b.other) === true;

export const handleKey = (fileHandle: FileHandle): string => fileHandle.toString('latin1');

export const principalKey = ({ uid, gid, groups }: Credential): string => `${uid}:${gid}:${groups.join()}`;
