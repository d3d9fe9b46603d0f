import { deferred, ignore, within } from '../../support/async.js';
import { now } from '../../support/clock.js';
import { type Gate, type StorageError, timedOut } from '../disk.js';
import { type Channel, type ChannelListener, LinkLost } from './channel.js';
import { type Agreement, type LoggedIn, MAX_OUTSTANDING_R2T } from './login.js';
import { type ScsiReply, Task } from './task.js';
import {
  At,
  Flag,
  fieldOf,
  hasFlag,
  IMMEDIATE,
  lunOf,
  makeHeader,
  NO_DATA,
  NO_TAG,
  Opcode,
  opcodeOf,
  type Pdu,
  type ScsiCommand,
} from './wire/pdu.js';

const MAX_IN_FLIGHT = 64;

/** A target that is silent for one interval is pinged, and given up after `SILENT_INTERVALS`. */
const PING_INTERVAL_MS = 5000;
const SILENT_INTERVALS = 4;
const LOGOUT_WITHIN_MS = 2000;
const REGATE_MS = 100;

/** Tags below this are for pings and the logout. */
const FIRST_TASK_TAG = 16;
const Tag = { ping: 1, logout: 2 } as const;

const AsyncEvent = { scsi: 0, vendor: 255 } as const;

export interface Ending {
  readonly error: LinkLost;
  /** The LUN of each write that the target has not answered. */
  readonly looseWrites: readonly Buffer[];
  /** Nothing was seen to be wrong with the target: a gate closed on a write that had begun. */
  readonly isOurChoice: boolean;
  /** When the target last sent anything, on the clock of `now`. */
  readonly heardAt: number;
}

/** A connection in its full feature phase. At error recovery level 0, any fault ends it (RFC 7143, section 7.1.4.4). */
export class Connection implements ChannelListener {
  /** Counts the unit attentions that have come, so that each unit can tell when to check itself again. */
  attentions = 0;
  readonly #channel: Channel;
  readonly #agreement: Agreement;
  readonly #waiting = new Set<Task>();
  readonly #sentByTag = new Map<number, Task>();
  readonly #bursts: { task: Task; pdus: Pdu[] }[] = [];
  /** Only the newest ping is answered, so that a target which does not read cannot fill our memory. */
  #pingReply: Pdu | undefined;
  #nextTag = FIRST_TASK_TAG;
  #silentIntervals = 0;
  #heardAt = now();
  #isWithdrawing = false;
  readonly #pinger = setInterval(() => this.#watch(), PING_INTERVAL_MS).unref();
  readonly #over = deferred();
  #error: LinkLost | undefined;

  constructor(
    { channel, agreement }: LoggedIn,
    private readonly onEnd: (ending: Ending) => void,
  ) {
    this.#channel = channel;
    this.#agreement = agreement;
    channel.listener = this;
    if (!channel.isOpen) this.ended(new LinkLost(`the iSCSI target at ${channel.name} hung up after the login`, true));
  }

  get isOpen(): boolean {
    return this.#error === undefined;
  }

  /** `deadline` is on the clock of `performance.now`. Once this has settled, the buffers are the caller's again. */
  execute(lun: Buffer, command: ScsiCommand, gate: Gate, deadline: number): Promise<ScsiReply> {
    if (this.#error !== undefined) return Promise.reject(this.#error);
    const task = new Task(this.#nextTag, lun, command, gate, this.#agreement);
    this.#nextTag = this.#nextTag === NO_TAG - 1 ? FIRST_TASK_TAG : this.#nextTag + 1;
    const expire = (): void =>
      this.#abandon(task, timedOut(`the iSCSI target at ${this.#channel.name}`), 'a command timed out');
    task.timer = setTimeout(expire, Math.min(Math.max(0, deadline - performance.now()), 2 ** 31 - 1));
    this.#waiting.add(task);
    this.drained();
    return task.outcome.promise;
  }

  async logOut(): Promise<void> {
    this.#sendImmediate(makeHeader(IMMEDIATE | Opcode.logout, Flag.final, { taskTag: Tag.logout }));
    await within(LOGOUT_WITHIN_MS, this.#over.promise, () => timedOut(this.#channel.name)).catch(ignore);
    this.#channel.end('logged out');
  }

  /** Sends only into an empty socket, so that nothing waits in this process once it has passed its gate. */
  drained(): void {
    const channel = this.#channel;
    while (channel.isOpen && channel.isDrained) {
      if (this.#pingReply !== undefined) {
        this.#sendImmediate(this.#pingReply.header, this.#pingReply.data);
        this.#pingReply = undefined;
        continue;
      }
      const burst = this.#bursts.shift();
      if (burst !== undefined) {
        if (this.#passesGate(burst.task)) this.#send(burst.task, burst.pdus);
        continue;
      }
      const [task] = this.#waiting;
      if (task === undefined || !channel.isWindowOpen || this.#sentByTag.size >= MAX_IN_FLIGHT) return;
      if (this.#passesGate(task)) this.#start(task);
    }
  }

  place(header: Buffer, length: number): Buffer | undefined {
    this.#silentIntervals = 0;
    return opcodeOf(header) === Opcode.dataIn ? this.#taskOf(header).place(header, length) : undefined;
  }

  receive(pdu: Pdu): void {
    this.#silentIntervals = 0;
    this.#heardAt = now();
    this.#dispatch(pdu);
    this.drained();
  }

  ended(error: LinkLost): void {
    this.#error = error;
    clearInterval(this.#pinger);
    const sent = [...this.#sentByTag.values()];
    const looseWrites = sent.filter(({ command }) => command.dataOut !== undefined).map(({ lun }) => lun);
    const isOurChoice = this.#isWithdrawing || this.#channel.hasExpired;
    this.onEnd({ error, looseWrites, isOurChoice, heardAt: this.#heardAt });
    for (const task of [...sent, ...this.#waiting]) this.#fail(task, error);
    this.#over.resolve();
  }

  #dispatch({ header, data }: Pdu): void {
    switch (opcodeOf(header)) {
      case Opcode.dataIn:
        if (hasFlag(header, Flag.hasStatus)) this.#conclude(header, NO_DATA);
        break;
      case Opcode.response:
        if (header[At.response] !== 0) throw new Error('it reports a failure of its own');
        this.#conclude(header, data.length < 2 ? NO_DATA : data.subarray(2, 2 + data.readUInt16BE()));
        break;
      case Opcode.readyToTransfer: {
        const task = this.#taskOf(header);
        if (this.#bursts.length >= MAX_IN_FLIGHT * MAX_OUTSTANDING_R2T) throw new Error('it sent too many R2Ts');
        this.#bursts.push({ task, pdus: task.solicited(header) });
        break;
      }
      case Opcode.nopIn:
        this.#notePing(header, data);
        break;
      case Opcode.asyncMessage:
        this.#channel.acknowledge(header);
        if (header[At.event] === AsyncEvent.scsi) this.attentions++;
        // Every other event asks for a logout or a new negotiation, or announces the connection's end.
        else if (header[At.event] !== AsyncEvent.vendor) void this.logOut();
        break;
      case Opcode.logoutResponse:
        this.#channel.end('logged out', true);
        break;
      case Opcode.reject:
        throw new Error(`it rejected a request, for reason ${header[At.response]}`);
      default:
        throw new Error(`it sent the unknown opcode 0x${opcodeOf(header).toString(16)}`);
    }
  }

  #passesGate(task: Task): boolean {
    try {
      const permit = task.gate();
      if (permit && task.command.dataOut !== undefined) this.#channel.guard.watch(task, permit);
      return this.isOpen;
    } catch (error) {
      this.#isWithdrawing = task.isSent;
      this.#abandon(task, error, 'a write was withdrawn');
      return false;
    }
  }

  #start(task: Task): void {
    this.#waiting.delete(task);
    this.#sentByTag.set(task.tag, task);
    task.isSent = true;
    const pdus = task.opening();
    this.#channel.number(pdus[0].header, false);
    this.#send(task, pdus);
  }

  /** What the kernel has no room for stays in this process, so its gate is asked again until it has gone. */
  #send(task: Task, pdus: readonly Pdu[]): void {
    let watcher: NodeJS.Timeout | undefined;
    task.unsent++;
    this.#channel.send(pdus, () => {
      clearInterval(watcher);
      task.unsent--;
      this.#finish(task);
    });
    if (!this.#channel.isDrained) watcher = setInterval(() => this.#passesGate(task), REGATE_MS);
  }

  #sendImmediate(header: Buffer, data = NO_DATA): void {
    this.#channel.send([{ header: this.#channel.number(header, true), data }]);
  }

  #taskOf(header: Buffer): Task {
    const task = this.#sentByTag.get(fieldOf(header, 'taskTag'));
    if (task === undefined || task.reply !== undefined) throw new Error('it answered a command that is not running');
    return task;
  }

  #conclude(header: Buffer, sense: Buffer): void {
    const task = this.#taskOf(header);
    if (this.#bursts.some((burst) => burst.task === task)) throw new Error('it answered before the data it asked for');
    this.#channel.acknowledge(header);
    task.conclude(header, sense);
    this.#finish(task);
  }

  #finish(task: Task): void {
    if (task.reply === undefined || task.unsent > 0) return;
    this.#forget(task);
    task.outcome.resolve(task.reply);
  }

  /** Only the connection's end takes a command back from the socket. The other commands are then sent again. */
  #abandon(task: Task, error: unknown, why: string): void {
    task.outcome.reject(error);
    if (task.isSent) this.#channel.end(why);
    this.#forget(task);
  }

  #fail(task: Task, error: StorageError): void {
    this.#forget(task);
    task.outcome.reject(error);
  }

  #forget(task: Task): void {
    clearTimeout(task.timer);
    this.#channel.guard.release(task);
    this.#waiting.delete(task);
    this.#sentByTag.delete(task.tag);
  }

  #notePing(header: Buffer, data: Buffer): void {
    if (fieldOf(header, 'taskTag') !== NO_TAG) this.#channel.acknowledge(header);
    const transferTag = fieldOf(header, 'transferTag');
    if (transferTag === NO_TAG) return;
    this.#pingReply = {
      header: makeHeader(IMMEDIATE | Opcode.nopOut, Flag.final, { taskTag: NO_TAG, transferTag }, lunOf(header)),
      data: data.subarray(0, this.#agreement.maxSegment),
    };
  }

  /** Counts intervals, not time, so that a stop of this process is not blamed on the target. */
  #watch(): void {
    if (++this.#silentIntervals > SILENT_INTERVALS) this.#channel.end('it does not answer pings');
    else if (this.#silentIntervals === 2) {
      this.#sendImmediate(
        makeHeader(IMMEDIATE | Opcode.nopOut, Flag.final, { taskTag: Tag.ping, transferTag: NO_TAG }),
      );
    }
  }
}
