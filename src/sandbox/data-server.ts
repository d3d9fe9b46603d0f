/** READ, WRITE and COMMIT on a data server, in NFSv3 (RFC 1813) and in NFSv4.1 and 4.2 (RFC 5661, section 13.6). */
import { NFS3, PROCEDURES, type ProcedureSpec } from '../nfs3/wire.js';
import { ExchangeFlag } from '../nfs4/wire/session-operations.js';
import { Status } from '../nfs4/wire/status.js';
import type { Stability, Stateid } from '../nfs4/wire/types.js';
import type { CallHandler } from '../rpc/connection.js';
import { AcceptStatus } from '../rpc/message.js';
import type { Range } from '../support/range.js';
import type * as xdr from '../xdr/index.js';
import type { Config } from './config.js';
import { hasHabit } from './habits.js';
import { Call, type Handlers } from './nfs4/context.js';
import { encodeReply, Nfs4Service, NOBODY, withResultOf, wrongVersion } from './nfs4/service.js';
import type { Iomode } from './provider.js';
import { Refusal, refuse } from './refusal.js';
import type { Server } from './server.js';

export interface DataAccess extends Range {
  readonly iomode: Iomode;
  /** NFSv3 has none. */
  readonly stateid: Stateid | undefined;
}

/** What a file handle stands for on a data server. Offsets are the data server's own. */
export interface Component {
  /** Where reads end. */
  readonly length: number;
  /** Refuses I/O that is not allowed. */
  admit(call: Call, access: DataAccess): void;
  read(offset: number, into: Buffer): void;
  write(offset: number, data: Buffer, isStable: boolean): void;
  commit(call: Call): void;
}

export interface DataStore {
  readonly maxRead: number;
  readonly maxWrite: number;
  /** The server's own, if left out. */
  verifier?(): Buffer;
  /** Refuses a handle that it does not know. */
  component(handle: Buffer): Component;
}

interface Io {
  readonly offset: number;
  readonly stateid?: Stateid;
}

const verifierOf = (store: DataStore, { server }: Call): Buffer => store.verifier?.() ?? server.verifier;

function read(store: DataStore, call: Call, handle: Buffer, { offset, stateid, length }: Io & { length: number }) {
  const component = store.component(handle);
  if (length > store.maxRead) refuse('INVAL');
  component.admit(call, { iomode: 'read', start: offset, end: offset + length, stateid });
  const end = component.length;
  const data = Buffer.allocUnsafe(call.move('read', Math.max(0, Math.min(length, end - offset))));
  component.read(offset, data);
  return { eof: offset + data.length >= end, data };
}

function write(store: DataStore, call: Call, handle: Buffer, args: Io & { stability: Stability; data: Buffer }) {
  const { offset, stateid, stability, data } = args;
  const component = store.component(handle);
  if (data.length > store.maxWrite) refuse('INVAL');
  component.admit(call, { iomode: 'write', start: offset, end: offset + data.length, stateid });
  const length = call.move('written', data.length);
  component.write(offset, data.subarray(0, length), stability !== 'unstable');
  return { length, stability, verifier: verifierOf(store, call) };
}

function commit(store: DataStore, call: Call, handle: Buffer): Buffer {
  store.component(handle).commit(call);
  return verifierOf(store, call);
}

export const dataHandlers = (store: DataStore) =>
  ({
    putFh(context, handle) {
      context.current = { handle };
    },
    read: (context, args) => read(store, context, context.handle, args),
    write: (context, args) => write(store, context, context.handle, args),
    commit: (context) => commit(store, context, context.handle),
  }) satisfies Handlers;

/** Listen with its `answer`. It follows the MDS's configuration in its leases and session limits. */
export function nfs4DataService(
  server: Server,
  config: Config,
  store: DataStore,
  minorVersions = [1, 2],
  role: number = ExchangeFlag.dataServer,
): Nfs4Service {
  const maxIo = hasHabit(config, 'refusesLargeIo') ? config.maxIo : Math.max(store.maxRead, store.maxWrite);
  const own = { ...config, minorVersions, maxIo, rootSquash: false, unsupported: [] };
  const service = new Nfs4Service(server, own, { roles: () => role });
  Object.assign(service.handlers, dataHandlers(store));
  return service;
}

const NO_CHANGE = { before: undefined, after: undefined };

type Procedure = (call: Call, args: xdr.Reader, results: xdr.Writer) => unknown;

/** The statuses that both versions have bear the same numbers. */
function procedure<Args, Result>(
  name: string,
  spec: ProcedureSpec<Args, Result>,
  failure: unknown,
  perform: (call: Call, args: Args) => Result,
): [number, Procedure] {
  const answer: Procedure = async (call, args, results) => {
    const fault = call.server.begin(name);
    call.fault = fault;
    if (fault?.stalls) await call.server.mayReply({ ...fault, reply: 'hold' });
    try {
      if (fault?.status !== undefined) refuse(fault.status);
      const result = withResultOf(fault, perform(call, spec.args.decode(args)));
      encodeReply(results, fault, (writer) => {
        writer.uint32(Status.OK);
        spec.result.encode(writer, result);
      });
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      results.uint32(Status[error.status]);
      spec.failure.encode(results, failure);
    }
  };
  return [spec.number, answer];
}

export function nfs3DataService(server: Server, store: DataStore): CallHandler {
  const procedureByNumber = new Map<number, Procedure>([
    [PROCEDURES.null.number, () => server.begin('null')],
    procedure('read', PROCEDURES.read, undefined, (call, args) => {
      const result = read(store, call, args.file, args);
      return { ...result, length: result.data.length, attributes: undefined };
    }),
    procedure('write', PROCEDURES.write, NO_CHANGE, (call, args) => ({
      ...write(store, call, args.file, args),
      change: NO_CHANGE,
    })),
    procedure('commit', PROCEDURES.commit, NO_CHANGE, (call, { file }) => ({
      verifier: commit(store, call, file),
      change: NO_CHANGE,
    })),
  ]);
  return async (header, args, results, connection) => {
    if (header.program !== NFS3.program) return AcceptStatus.noProgram;
    if (header.version !== NFS3.version) return wrongVersion(results, NFS3.version);
    const answer = procedureByNumber.get(header.procedure);
    if (answer === undefined) return AcceptStatus.noProcedure;
    const call = new Call(server, connection, header.credential ?? NOBODY);
    await answer(call, args, results);
    await call.transfer;
    return (await server.mayReply(call.fault)) ? AcceptStatus.success : undefined;
  };
}
