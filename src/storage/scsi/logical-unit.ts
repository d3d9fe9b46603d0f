import type { Unit } from '../../handover/aftermath.js';
import { backoffMs, sleep, within } from '../../support/async.js';
import { type Gate, openGate, StorageError, timedOut } from '../disk.js';
import { LinkLost } from '../iscsi/channel.js';
import type { Connection } from '../iscsi/connection.js';
import type { Session } from '../iscsi/session.js';
import type { ScsiReply } from '../iscsi/task.js';
import type { ScsiCommand } from '../iscsi/wire/pdu.js';
import { decodeSense, isReset, mayPass, Operation, SenseCode, SenseKey, Status } from './wire.js';

/** With the pauses between them, about three seconds. After that the metadata server is the better way. */
const MAX_LINK_FAILURES = 8;

const INQUIRY_LENGTH = 4096;

const MEANINGS = new Map<number, string>([
  [SenseCode.noSuchUnit, 'there is no such LUN'],
  [SenseCode.outOfRange, 'the blocks are out of range'],
  [0x2700, 'it is write-protected'],
  [0x2707, 'it is out of space'],
]);

/** What a unit has been checked for. */
interface Check {
  readonly connection: Connection;
  readonly attentions: number;
  readonly passed: Promise<void>;
}

/** A unit attention came while the command was waiting its turn. */
class CheckAgain extends Error {}

/** A logical unit behind an iSCSI session. It repeats a command for as long as its failure may pass. */
export class LogicalUnit {
  #check: Check | undefined;
  #passed: Check | undefined;
  /** A unit that has never answered is not waited for: its address is more likely wrong. */
  #hasAnswered = false;

  /**
   * After a login or a unit attention the unit may have been reset, replaced or fenced. `verify` then runs before any
   * command of `execute` goes out, and throws to stop them. Nor does one go out beside a command of an earlier login.
   */
  constructor(
    readonly name: string,
    readonly session: Session,
    private readonly lun: Buffer,
    private readonly verify: () => Promise<void> = () => Promise.resolve(),
  ) {}

  get address(): Unit {
    return this.session.unitAt(this.lun);
  }

  /** When a command that starts now must have ended. */
  deadline(): number {
    return performance.now() + this.session.options.ioTimeoutMs;
  }

  /** `build` is called for each try. */
  execute(build: () => ScsiCommand, gate: Gate, deadline = this.deadline()): Promise<ScsiReply> {
    return this.#persist(deadline, async (connection) => {
      const check = await this.#verified(connection, deadline);
      const checkedGate: Gate = () => {
        const permit = gate();
        if (check.attentions !== connection.attentions) throw new CheckAgain();
        return permit;
      };
      return connection.execute(this.lun, build(), checkedGate, deadline);
    });
  }

  /** A command that moves no file data, and so needs no gate and no check. */
  manage(command: ScsiCommand): Promise<ScsiReply> {
    const deadline = this.deadline();
    return this.#persist(deadline, (connection) => connection.execute(this.lun, command, openGate, deadline));
  }

  /** The standard data, or a page of vital product data. Undefined if the unit has no such page. */
  async inquire(page?: number): Promise<Buffer | undefined> {
    const cdb = Buffer.of(Operation.inquiry, page === undefined ? 0 : 1, page ?? 0, INQUIRY_LENGTH >> 8, 0, 0);
    const dataIn = Buffer.alloc(INQUIRY_LENGTH);
    const reply = await this.manage({ cdb, dataIn });
    if (isRefusedAs(reply, SenseCode.invalidField)) return undefined;
    this.requireGood(reply, 'an inquiry');
    return dataIn.subarray(0, reply.received);
  }

  /** Fails unless a unit of this type is there. A target answers for a missing LUN too, in the top bits of the type. */
  async requireType(type: number, what: string): Promise<void> {
    const found = (await this.inquire())?.[0];
    if (found === type) return;
    throw new StorageError('unreachable', `${this.name} ${(found ?? 0) > 0x1f ? 'does not exist' : `is not ${what}`}`);
  }

  requireGood(reply: ScsiReply, what: string): void {
    if (reply.status === Status.reservationConflict) {
      throw new StorageError('fenced', `${this.name} reports a reservation conflict`);
    }
    if (!isGood(reply)) throw new StorageError('io', `${this.name} failed ${what}: ${describeFailure(reply)}`);
    if (!reply.tookAll) throw new StorageError('io', `${this.name} took only a part of ${what}`);
  }

  async #persist(deadline: number, send: (connection: Connection) => Promise<ScsiReply>): Promise<ScsiReply> {
    for (let attempt = 0, linkFailures = 0; ; attempt++) {
      try {
        const connection = this.session.current ?? (await this.session.connect(deadline));
        const reply = await send(connection);
        this.#hasAnswered = true;
        if (!mayPass(reply)) return reply;
        if (decodeSense(reply.sense).key === SenseKey.unitAttention) connection.attentions++;
        if (isReset(reply)) this.session.upsets++;
      } catch (error) {
        const tryAgain = error instanceof LinkLost && this.#hasAnswered && ++linkFailures < MAX_LINK_FAILURES;
        if (!tryAgain && !(error instanceof CheckAgain)) throw error;
      }
      const pause = attempt === 0 ? 0 : backoffMs(attempt, 25, 1000);
      if (performance.now() + pause >= deadline) throw timedOut(this.name);
      if (pause > 0) await sleep(pause);
    }
  }

  async #verified(connection: Connection, deadline: number): Promise<Check> {
    let check = this.#check;
    if (check?.connection === connection && check.attentions === connection.attentions) {
      if (check === this.#passed) return check;
    } else {
      const passed = this.session.drain(connection, this.lun).then(() => this.verify());
      check = { connection, attentions: connection.attentions, passed };
      this.#check = check;
    }
    try {
      await within(deadline - performance.now(), check.passed, () => timedOut(this.name));
    } catch (error) {
      if (this.#check === check) this.#check = undefined;
      throw error;
    }
    this.#passed = check;
    return check;
  }
}

export function isGood({ status, sense }: ScsiReply): boolean {
  if (status !== Status.checkCondition) return status === Status.good;
  const { key, isDeferred } = decodeSense(sense);
  return key === SenseKey.recovered && !isDeferred;
}

export function isRefusedAs({ status, sense }: ScsiReply, wanted: number): boolean {
  if (status !== Status.checkCondition) return false;
  const { key, code } = decodeSense(sense);
  return key === SenseKey.illegalRequest && code === wanted;
}

export function describeFailure({ status, sense }: ScsiReply): string {
  const hex = (value: number): string => value.toString(16).padStart(2, '0');
  if (status !== Status.checkCondition) return `status 0x${hex(status)}`;
  const { key, code } = decodeSense(sense);
  const numbers = `sense ${key.toString(16)}/${hex(code >> 8)}/${hex(code & 255)}`;
  return MEANINGS.has(code) ? `${MEANINGS.get(code)} (${numbers})` : numbers;
}
