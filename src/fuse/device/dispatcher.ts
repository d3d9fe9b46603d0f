/** Runs each request to its one answer, also when its caller is killed or the mount is ending. */
import { constants } from 'node:os';
import { Condition } from '../../support/async.js';
import type { Logger } from '../../support/log.js';
import { type FileSystem, HeldNameRefused } from '../../vfs/file-system.js';
import { CallMonitor } from '../call-monitor.js';
import { errnoOf } from '../front-end.js';
import { attributeOperations } from './attribute-operations.js';
import { fileOperations } from './file-operations.js';
import { nameOperations } from './name-operations.js';
import { sparingIfInUse } from './places-in-use.js';
import { isBeingKilled } from './processes.js';
import { Opcode } from './protocol.js';
import type { Operations, Request } from './request.js';
import { factsOf, operationName, routeOf } from './tracing.js';

const { EINTR, EIO, ESTALE, ENOSYS, ENOTCONN } = constants.errno;

/** The kernel takes ENOSYS for any other opcode as "never ask again", and does without. */
const OPERATIONS: Operations = { ...nameOperations, ...attributeOperations, ...fileOperations };

const KILL_CHECK_MS = 200;

/** Hands requests to the file system, and sees that each gets one answer. */
export class Dispatcher {
  readonly #runningByUnique = new Map<number, Request>();
  /** Requests whose caller may be killed with no further word from the kernel. */
  readonly #suspects = new Set<Request>();
  /** Requests answered for a killed caller, on which the file system is still at work. */
  readonly #abandoned = new Set<Request>();
  readonly #abandonedEnded = new Condition();
  #killCheck: NodeJS.Timeout | undefined;
  #refusing = false;

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly log: Logger,
    private readonly monitor: CallMonitor = new CallMonitor(),
    /** The mount's `major:minor`, if it is known. */
    private readonly device?: string,
  ) {}

  dispatch(request: Request): void {
    const { opcode } = request;
    if (opcode === Opcode.FORGET || opcode === Opcode.BATCH_FORGET || opcode === Opcode.INTERRUPT) this.#note(request);
    else void this.#serve(request);
  }

  /** Fails every request, waiting or yet to come, as the kernel does on a dead mount. */
  refuseAll(): void {
    this.#refusing = true;
    clearTimeout(this.#killCheck);
    for (const request of this.#runningByUnique.values()) {
      request.fail(ENOTCONN);
      request.onInterrupt?.();
    }
  }

  async #serve(request: Request): Promise<void> {
    const { opcode, unique } = request;
    const operation = OPERATIONS[opcode];
    const startedAt = performance.now();
    const facts = this.monitor.isTraced ? factsOf(request, this.fileSystem) : undefined;
    this.#runningByUnique.set(unique, request);
    try {
      if (this.#refusing || operation === undefined) return request.fail(this.#refusing ? ENOTCONN : ENOSYS);
      // A process that is dying closes its files, and no INTERRUPT comes for that.
      if (opcode === Opcode.FLUSH) this.#suspect(request);
      while (this.#wouldReleaseBusyHandle(request)) {
        request.reply();
        await this.#abandonedEnded.wait();
      }
      await operation(request, this.fileSystem);
      if (request.shipment !== undefined) await request.shipment;
      request.reply();
    } catch (error) {
      const failure = error instanceof HeldNameRefused ? await sparingIfInUse(error, this.device) : error;
      const errno = errnoOf(failure, Opcode[opcode], this.log);
      // After ESTALE the kernel walks the path again, and would ask for the same change a second time.
      request.fail(errno === ESTALE && request.caller.attempt?.mayBeDone ? EIO : errno);
    } finally {
      const traced = facts && { ...facts, via: routeOf(request, this.fileSystem) };
      if (operation !== undefined) this.monitor.record(operationName(opcode), startedAt, request.errno, traced);
      request.caller.attempt?.end();
      request.payload?.slab.release();
      this.#runningByUnique.delete(unique);
      this.#suspects.delete(request);
      if (this.#abandoned.delete(request)) this.#abandonedEnded.notify();
    }
  }

  #wouldReleaseBusyHandle({ opcode, node }: Request): boolean {
    if (opcode !== Opcode.RELEASE && opcode !== Opcode.RELEASEDIR) return false;
    return [...this.#abandoned].some((request) => request.node === node);
  }

  /** These requests take no answer. */
  #note({ opcode, node, args }: Request): void {
    try {
      if (opcode === Opcode.INTERRUPT) this.#interrupt(args.u64());
      else if (opcode === Opcode.FORGET) this.fileSystem.forget(node, args.u64());
      else
        for (let left = args.bytes(8).readUInt32LE(); left > 0; left--) this.fileSystem.forget(args.u64(), args.u64());
    } catch (error) {
      errnoOf(error, Opcode[opcode], this.log);
    }
  }

  /** It comes for any signal, and once only. As on a hard NFS mount, only a fatal one ends a wait for the server. */
  #interrupt(unique: number): void {
    const request = this.#runningByUnique.get(unique);
    if (request === undefined) return;
    request.onInterrupt?.();
    this.#suspect(request);
  }

  #suspect(request: Request): void {
    this.#suspects.add(request);
    this.#scheduleKillCheck();
  }

  /** Looks only at those that were suspects a whole period ago, so that a healthy server gets to finish. */
  #scheduleKillCheck(): void {
    if (this.#killCheck !== undefined || this.#suspects.size === 0) return;
    const due = [...this.#suspects];
    this.#killCheck = setTimeout(() => {
      for (const request of due) {
        if (this.#suspects.has(request) && this.#isDying(request.caller.pid)) this.#abandon(request);
      }
      this.#killCheck = undefined;
      this.#scheduleKillCheck();
    }, KILL_CHECK_MS).unref();
  }

  /** A fatal signal that came on top of another leaves no trace by the time the process closes its files. */
  #isDying(pid: number): boolean {
    return isBeingKilled(pid) || [...this.#abandoned].some(({ caller }) => caller.pid === pid);
  }

  /** The file system is not told: it keeps its slot and its dirty data, and finishes when it can. */
  #abandon(request: Request): void {
    this.#suspects.delete(request);
    this.#abandoned.add(request);
    request.fail(EINTR);
  }
}
