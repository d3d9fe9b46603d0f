import { deferred } from '../../support/async.js';
import type { Gate } from '../disk.js';
import type { Agreement } from './login.js';
import {
  At,
  commandHeader,
  Flag,
  fieldOf,
  hasFlag,
  makeHeader,
  NO_DATA,
  NO_TAG,
  Opcode,
  type Pdu,
  type ScsiCommand,
  setFields,
} from './wire/pdu.js';

export interface ScsiReply {
  readonly status: number;
  readonly sense: Buffer;
  /** How many bytes of `dataIn` the target has filled. */
  readonly received: number;
  /** The target has taken all of `dataOut`. */
  readonly tookAll: boolean;
}

/** One SCSI command on a connection: its PDUs, and how far its data has come. A target's mistake throws. */
export class Task {
  readonly outcome = deferred<ScsiReply>();
  timer: NodeJS.Timeout | undefined;
  isSent = false;
  /** Writes to the socket that still refer to `dataOut`. */
  unsent = 0;
  /** Set when the status has come. */
  reply: ScsiReply | undefined;
  #received = 0;
  #offered = 0;

  constructor(
    readonly tag: number,
    readonly lun: Buffer,
    readonly command: ScsiCommand,
    readonly gate: Gate,
    private readonly agreement: Agreement,
  ) {}

  /** The command, and the data that may follow it unasked (RFC 7143, section 4.2.5.2). */
  opening(): [Pdu, ...Pdu[]] {
    const { firstBurst, maxSegment, immediateData, initialR2T } = this.agreement;
    const { dataOut = NO_DATA } = this.command;
    const immediate = immediateData ? Math.min(dataOut.length, firstBurst, maxSegment) : 0;
    this.#offered = initialR2T ? immediate : Math.min(dataOut.length, firstBurst);
    const header = setFields(commandHeader(this.lun, this.command, this.#offered === immediate), { taskTag: this.tag });
    return [{ header, data: dataOut.subarray(0, immediate) }, ...this.#sequence(NO_TAG, immediate, this.#offered)];
  }

  /** The answer to an R2T. At error recovery level 0, with sequences in order, each starts where the last ended. */
  solicited(request: Buffer): Pdu[] {
    const start = fieldOf(request, 'bufferOffset');
    const end = start + fieldOf(request, 'desiredLength');
    if (start !== this.#offered || end === start || end > (this.command.dataOut?.length ?? 0)) {
      throw new Error('it asked for data out of order, or outside the command');
    }
    this.#offered = end;
    return this.#sequence(fieldOf(request, 'transferTag'), start, end);
  }

  /** Where the data of a Data-In goes. */
  place(header: Buffer, length: number): Buffer {
    const { dataIn = NO_DATA } = this.command;
    const start = this.#received;
    if (fieldOf(header, 'bufferOffset') !== start || start + length > dataIn.length) {
      throw new Error('it sent data out of order, or outside the command');
    }
    this.#received += length;
    return dataIn.subarray(start, this.#received);
  }

  conclude(header: Buffer, sense: Buffer): void {
    const { dataOut = NO_DATA } = this.command;
    const hasResidual = dataOut.length > 0 && hasFlag(header, Flag.underflow | Flag.overflow);
    const tookAll = this.#offered === dataOut.length && !hasResidual;
    this.reply = { status: header.readUInt8(At.status), sense, received: this.#received, tookAll };
  }

  #sequence(transferTag: number, start: number, end: number): Pdu[] {
    const { dataOut = NO_DATA } = this.command;
    const pdus: Pdu[] = [];
    for (let bufferOffset = start; bufferOffset < end; bufferOffset += this.agreement.maxSegment) {
      const next = Math.min(end, bufferOffset + this.agreement.maxSegment);
      const fields = { taskTag: this.tag, transferTag, dataSN: pdus.length, bufferOffset };
      const lun = transferTag === NO_TAG ? undefined : this.lun;
      const header = makeHeader(Opcode.dataOut, next === end ? Flag.final : 0, fields, lun);
      pdus.push({ header, data: dataOut.subarray(bufferOffset, next) });
    }
    return pdus;
  }
}
