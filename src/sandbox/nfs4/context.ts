import type { Operations } from '../../nfs4/wire/compound.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import type { Connection } from '../../rpc/connection.js';
import type { Credential } from '../../rpc/message.js';
import { refuse } from '../refusal.js';
import type { Fault, Server } from '../server.js';
import type { Client, Session, Slot } from './clients.js';

/** What a READ or WRITE of either NFS version knows of its call. */
export class Call {
  /** The one that strikes the operation now running. */
  fault: Fault | undefined;
  /** The reply waits for this. */
  transfer: Promise<void> | undefined;

  constructor(
    readonly server: Server,
    readonly connection: Connection,
    readonly credential: Credential,
  ) {}

  /** How much of `length` bytes to move. Counts them. */
  move(direction: 'read' | 'written', length: number): number {
    const moved = Math.min(length, this.fault?.shorten ?? length);
    this.transfer = this.server.moved(direction, moved);
    return moved;
  }
}

export interface Position {
  readonly handle: Buffer;
  readonly stateid?: Stateid;
}

/** One COMPOUND while it runs. */
export class Context extends Call {
  minorVersion = 0;
  operationCount = 0;
  requestLength = 0;
  /** Set by SEQUENCE. */
  turn: { session: Session; slot: Slot; cacheReply: boolean; isReplay: boolean } | undefined;
  current: Position | undefined;
  saved: Position | undefined;
  /** At a further metadata server: the same client as the MDS knows it, who holds all state. */
  actsFor: Client | undefined;

  get session(): Session {
    return this.turn?.session ?? refuse('OP_NOT_IN_SESSION');
  }

  get client(): Client {
    return this.actsFor ?? this.session.client;
  }

  get handle(): Buffer {
    return this.current?.handle ?? refuse('NOFILEHANDLE');
  }

  /** Makes it the current stateid (RFC 5661, section 16.2.3.1.2). */
  giving(stateid: Stateid): Stateid {
    this.current = { handle: this.handle, stateid };
    return stateid;
  }
}

/** Handlers are synchronous, so a COMPOUND is atomic. An operation without one gets NOTSUPP. */
export type Handlers = {
  -readonly [Name in keyof Operations]?: (
    context: Context,
    args: ArgsOf<Operations[Name]>,
  ) => ResultOf<Operations[Name]>;
};
