import { Nfs3Client } from '../../nfs3/client.js';
import { PROCEDURES, type ProcedureSpec } from '../../nfs3/wire.js';
import type { Endpoint } from '../../rpc/address.js';
import type { DialOptions } from '../../rpc/dial.js';
import { RpcError } from '../../rpc/errors.js';
import { MAX_IO } from '../../support/slab.js';
import type { IoLimits, ReadResult, Request, Transport, WriteResult } from './transport.js';

/** One connection at a time. When it ends, the next address has the first turn. */
export class Nfs3Transport implements Transport {
  #client: Nfs3Client | undefined;
  #connecting: Promise<Nfs3Client> | undefined;
  #isClosed = false;
  /** A time limit ends a connection, so awaited writes have one of their own. */
  #forAwaited: Nfs3Transport | undefined;

  constructor(
    private readonly paths: readonly Endpoint[],
    private readonly dial: DialOptions,
  ) {}

  get path(): Endpoint {
    return this.#client?.endpoint ?? (this.paths[0] as Endpoint);
  }

  async connect(): Promise<IoLimits> {
    await this.#connected();
    return { read: MAX_IO, write: MAX_IO };
  }

  async recover(): Promise<void> {
    await this.#connected();
  }

  read(request: Request, offset: number, into: Buffer): Promise<ReadResult> {
    return this.#call(request, PROCEDURES.read, { file: request.fileHandle, offset, length: into.length }, into);
  }

  write(request: Request, offset: number, data: Buffer): Promise<WriteResult> {
    if (request.isAwaited && !this.#isClosed) {
      this.#forAwaited ??= new Nfs3Transport(this.paths, this.dial);
      return this.#forAwaited.write({ ...request, isAwaited: false }, offset, data);
    }
    const stability = request.isStable ? 'fileSync' : 'unstable';
    const args = { file: request.fileHandle, offset, length: data.length, stability, data } as const;
    return this.#call(request, PROCEDURES.write, args);
  }

  async commit(request: Request): Promise<Buffer> {
    return (await this.#call(request, PROCEDURES.commit, { file: request.fileHandle, offset: 0, length: 0 })).verifier;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#client?.close();
    await this.#forAwaited?.close();
  }

  async #call<Args, Result>(
    { credential, timeoutMs, gate }: Request,
    spec: ProcedureSpec<Args, Result>,
    args: Args,
    into?: Buffer,
  ): Promise<Result> {
    const client = await this.#connected();
    gate();
    return client.call(spec, args, { credential, timeoutMs, into });
  }

  #connected(): Nfs3Client | Promise<Nfs3Client> {
    if (this.#client?.isOpen) return this.#client;
    this.#connecting ??= this.#tryEachPath().finally(() => {
      this.#connecting = undefined;
    });
    return this.#connecting;
  }

  async #tryEachPath(): Promise<Nfs3Client> {
    const next = this.#client === undefined ? 0 : this.paths.indexOf(this.#client.endpoint) + 1;
    let failure: unknown = new RpcError('aborted', 'the mount is ending');
    for (const path of [...this.paths.slice(next), ...this.paths.slice(0, next)]) {
      if (this.#isClosed) break;
      try {
        this.#client = await Nfs3Client.connect(path, this.dial);
        if (this.#isClosed) this.#client.close();
        return this.#client;
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }
}
