import type { Stability, Stateid } from '../../nfs4/wire/types.js';
import type { WriteNotes } from '../../pnfs/driver.js';
import type { Endpoint } from '../../rpc/address.js';
import type { Credential } from '../../rpc/message.js';

/** What a request shows to a data server, and what must let it out. */
export interface Access {
  readonly credential: Credential;
  /** NFSv3 has no use for it. */
  readonly stateid: Stateid;
  /** Called right before each transmission. */
  readonly gate: () => void;
  /** A WRITE asks for FILE_SYNC. */
  readonly isStable?: boolean | undefined;
  /** Where a late WRITE is stopped only by a report to the MDS. */
  readonly notes?: WriteNotes | undefined;
}

export interface Request extends Access {
  readonly fileHandle: Buffer;
  readonly timeoutMs: number;
  /** It must not be cut short by another request's time limit. */
  readonly isAwaited?: boolean;
}

export interface IoLimits {
  readonly read: number;
  readonly write: number;
}

export interface ReadResult {
  readonly eof: boolean;
  /** The start of the buffer that was offered. */
  readonly data: Buffer;
}

export interface WriteResult {
  readonly length: number;
  readonly stability: Stability;
  readonly verifier: Buffer;
}

/** Single requests to one data server, in one version of NFS. Each connects first if it has to. */
export interface Transport {
  /** The address in use, of the several that the server may have. */
  readonly path: Endpoint;
  /** The end of a session stops its requests. */
  readonly hasSessions?: boolean;
  connect(): Promise<IoLimits>;
  /** Resolves if the server answers again, having done what the protocol allows to end the requests given up on. */
  recover(): Promise<void>;
  read(request: Request, offset: number, into: Buffer): Promise<ReadResult>;
  write(request: Request, offset: number, data: Buffer): Promise<WriteResult>;
  /** For the whole file. Gives the write verifier. */
  commit(request: Request): Promise<Buffer>;
  /** Never rejects. */
  close(): Promise<void>;
}
