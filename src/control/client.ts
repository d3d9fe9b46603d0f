/** Asks the daemon of a mount. */

import { once } from 'node:events';
import { connect } from 'node:net';
import { join, relative } from 'node:path';
import {
  Client,
  type ClientReadableStream,
  credentials,
  type MethodDefinition,
  type ServiceError,
  status,
} from '@grpc/grpc-js';
import type { FileLayout, MountStatus } from '../mount/inspection.js';
import { findOurMount, type OurMount } from '../mount/paths.js';
import { runtimeDirectoriesOf } from '../mount/runtime-directory.js';
import { ignore, sleep } from '../support/async.js';
import { UserError } from '../support/errors.js';
import { MiB } from '../support/range.js';
import { controlService } from './definition.js';
import type { Installation } from './service.js';
import { isKept, socketsFor, UNKNOWN_DEVICE } from './sockets.js';
import type { TracedCalls } from './trace-stream.js';

const STATUS_MS = 15_000;
const SUCCESSOR_MS = 10_000;
const POLL_MS = 25;
const LAYOUT_MS = 60_000;
const MAX_REPLY_BYTES = 64 * MiB;

interface Verdict {
  readonly unsaved: string[];
}

/** The daemon has gone since the connection was made. */
export class DaemonGone extends UserError {}

export class NoDaemon extends UserError {}

export class ControlClient {
  readonly #service = controlService();
  readonly #client: Client;
  readonly #streams: { cancel(): void }[] = [];

  private constructor(
    private readonly mount: OurMount,
    private readonly socketPath: string,
  ) {
    this.#client = new Client(`unix:${socketPath}`, credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
      'grpc.max_receive_message_length': MAX_REPLY_BYTES,
    });
  }

  /** `path` is a mount point, or lies in the mount. */
  static async open(path: string, limitMs?: number): Promise<ControlClient> {
    return ControlClient.of(findOurMount(path), limitMs);
  }

  /** During a handover it waits for the successor, for `limitMs` at most. */
  static async of(mount: OurMount, limitMs: number = SUCCESSOR_MS): Promise<ControlClient> {
    return new ControlClient(mount, await findSocket(mount, limitMs));
  }

  get mountPoint(): string {
    return this.mount.mountPoint;
  }

  /** False once the kernel sends the daemon no more requests. */
  async isListening(): Promise<boolean> {
    return (await ifListening(this.socketPath)).length > 0;
  }

  async status(limitMs: number = STATUS_MS): Promise<MountStatus> {
    // The decoder puts lists and maps first, where they would bury the rest.
    const { fallbacks, devices, operations, rpcs, metastripe, ...rest } = await this.#call<MountStatus>(
      'GetStatus',
      {},
      limitMs,
    );
    return { ...rest, fallbacks, devices, operations, rpcs, ...(metastripe && { metastripe }) };
  }

  /** Gives the paths of the files that are not safe after `limitMs`. */
  async sync(limitMs: number): Promise<string[]> {
    return (await this.#call<Verdict>('Sync', { limitMs: Math.ceil(limitMs) }, limitMs + STATUS_MS)).unsaved;
  }

  /** Gives why the daemon will not hand the mount over, or nothing if it will. */
  async restart(successor: Installation): Promise<string> {
    return (await this.#call<{ refusal: string }>('Restart', successor, LAYOUT_MS)).refusal;
  }

  /** Resolves once the daemon knows that we wait. `verdict` gives the paths of the files that it could not save. */
  async awaitEnd(): Promise<{ verdict: Promise<string[]> }> {
    const stream = this.#stream<Verdict>('AwaitEnd');
    const explain = (error: ServiceError): never => {
      throw this.#explain(error);
    };
    const verdict = once(stream, 'data').then(([{ unsaved }]) => unsaved as string[], explain);
    verdict.catch(ignore).finally(() => stream.cancel());
    await once(stream, 'metadata').catch(explain);
    return { verdict };
  }

  /** Until the mount ends. */
  async *trace(onStarted: () => void): AsyncGenerator<TracedCalls> {
    try {
      yield* this.#stream<TracedCalls>('Trace').on('metadata', onStarted);
    } catch (error) {
      const failure = this.#explain(error as ServiceError);
      if (!(failure instanceof DaemonGone)) throw failure;
    }
  }

  /** Of the path that the client was opened with. */
  async layout(): Promise<FileLayout> {
    const { root, mountPoint, path } = this.mount;
    const request = { path: Buffer.from(join(root, relative(mountPoint, path)).slice(1)) };
    const { ranges, directory, ...rest } = await this.#call<FileLayout>('GetLayout', request, LAYOUT_MS);
    return { ...rest, ranges, ...(directory && { directory }) };
  }

  close(): void {
    for (const stream of this.#streams) stream.cancel();
    this.#client.close();
  }

  #stream<Reply>(name: string): ClientReadableStream<Reply> {
    const { path, requestSerialize, responseDeserialize } = this.#service[name] as MethodDefinition<object, Reply>;
    const stream = this.#client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, {});
    this.#streams.push(stream);
    return stream.on('error', ignore);
  }

  #call<Reply>(name: string, request: object, limitMs: number): Promise<Reply> {
    const { path, requestSerialize, responseDeserialize } = this.#service[name] as MethodDefinition<object, Reply>;
    const options = { deadline: Date.now() + limitMs };
    return new Promise((resolve, reject) => {
      this.#client.makeUnaryRequest(path, requestSerialize, responseDeserialize, request, options, (error, reply) =>
        error ? reject(this.#explain(error)) : resolve(reply as Reply),
      );
    });
  }

  #explain({ code, details }: ServiceError): UserError {
    const { mountPoint, path } = this.mount;
    if (code === status.UNAVAILABLE || code === status.CANCELLED) {
      return new DaemonGone(`the daemon of ${mountPoint} has ended.`, 'Its log says why.');
    }
    if (code === status.UNIMPLEMENTED) {
      return new UserError(
        `the daemon of ${mountPoint} is of an earlier version.`,
        'Mount it again to use this command.',
      );
    }
    if (code === status.DEADLINE_EXCEEDED) {
      return new UserError(`the daemon of ${mountPoint} does not answer.`, 'It is stopped, or waits for its server.');
    }
    return new UserError(`cannot inspect ${path}: ${details}.`, 'Name a regular file that you can read.');
  }
}

async function findSocket({ device, mountPoint, owner }: OurMount, limitMs: number): Promise<string> {
  const uid = process.geteuid?.() ?? 0;
  if (uid !== 0 && uid !== owner) {
    throw new UserError(`${mountPoint} was mounted by user ${owner}.`, 'Only that user and root can inspect it.');
  }
  // Whoever mounted a descriptor may have handed it to a daemon that runs as the caller.
  const directories = [...new Set([owner, uid])].flatMap(runtimeDirectoriesOf);
  const sockets = (name: string): string[] => directories.flatMap((directory) => socketsFor(directory, name));
  for (const deadline = performance.now() + limitMs; ; await sleep(POLL_MS)) {
    const named = sockets(device);
    const candidates = named.length > 0 ? named : sockets(UNKNOWN_DEVICE);
    const [found, another] = (await Promise.all(candidates.map(ifListening))).flat();
    if (found !== undefined && another === undefined) return found;
    if (found !== undefined || !candidates.some(isKept)) break;
    if (performance.now() >= deadline) {
      throw new NoDaemon(
        `no daemon answers for ${mountPoint} yet.`,
        'A new one is taking the mount up, and may be waiting for the server. See its log.',
      );
    }
  }
  throw new NoDaemon(
    `no daemon answers for ${mountPoint}.`,
    'If it has died, mount again, which replaces the dead mount. If it runs in a container, run this command there.',
  );
}

async function ifListening(path: string): Promise<string[]> {
  const socket = connect(path);
  return once(socket, 'connect')
    .then(
      () => [path],
      () => [],
    )
    .finally(() => socket.destroy());
}
