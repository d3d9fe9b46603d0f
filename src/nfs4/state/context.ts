import type { Credential } from '../../rpc/message.js';
import { unpooled } from '../../support/bytes.js';
import type { Logger } from '../../support/log.js';
import type { CallOptions, Nfs4Client } from '../client.js';
import type { Request, Results } from '../wire/operation.js';
import type { FileHandle, Stateid } from '../wire/types.js';
import type { FileState } from './file-state.js';
import type { ReturnQueue } from './return-queue.js';

/** The client, or whatever may pass a compound to another server that shares its state. */
export interface CompoundSender {
  call<const Requests extends readonly Request[]>(requests: Requests, options: CallOptions): Promise<Results<Requests>>;
}

/** What the state of one file needs of the state of the whole client. */
export interface StateContext {
  readonly client: Nfs4Client;
  readonly lockServer: CompoundSender;
  readonly log: Logger;
  readonly returns: ReturnQueue;
  readonly isReclaiming: boolean;
  /** Resolves once no reclaim is running. */
  reclaimed(): Promise<void>;
  /** The file has gained or lost an open or a delegation. */
  changed(file: FileState): void;
  /** Others may have changed the file unseen: a delegation or a lock no longer protects it. */
  exposed(file: FileState, what: 'attributes' | 'data'): void;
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
