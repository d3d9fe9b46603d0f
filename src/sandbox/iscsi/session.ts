import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import {
  At,
  decodeCommand,
  decodeText,
  encodePdu,
  encodeText,
  type Fields,
  Flag,
  fieldOf,
  hasFlag,
  IMMEDIATE,
  isBefore,
  lunOf,
  makeHeader,
  NO_DATA,
  NO_TAG,
  Opcode,
  opcodeOf,
  type Pdu,
  Stage,
  setFields,
  successor,
} from '../../storage/iscsi/wire/pdu.js';
import { PduReader } from '../../storage/iscsi/wire/pdu-reader.js';
import { SenseKey, Status } from '../../storage/scsi/wire.js';
import { messageOf } from '../../support/errors.js';
import type { Fault, Server } from '../server.js';
import { Negotiation, type TargetSettings } from './negotiation.js';
import { checkCondition, MAX_TRANSFER, MISSING_UNIT, type Nexus, type Outcome, type Unit } from './unit.js';

const UNRECOVERED_ERROR = 0x1100;

/** What a session needs of its target. */
export interface Portal {
  readonly server: Server;
  readonly name: string;
  readonly units: readonly Unit[];
  readonly settings: TargetSettings;
  readonly sessionByPort: Map<string, TargetSession>;
  readonly violations: string[];
  /** Commands that a fault holds back. One with the ORDERED attribute waits for them. */
  readonly stalled: Set<Promise<unknown>>;
}

interface Command {
  readonly header: Buffer;
  readonly cdb: Buffer;
  readonly readLength: number;
  readonly dataOut: Buffer;
  filled: number;
  /** The sequence of Data-Out that is due: its tag, where it must end, and its next number. */
  due: { transferTag: number; end: number; dataSN: number };
  r2tSN: number;
}

function demand(condition: boolean, violation: string): asserts condition {
  if (!condition) throw new Error(violation);
}

/** One connection, which is a whole session. */
export class TargetSession {
  readonly #reader = new PduReader({ place: () => undefined, receive: (pdu) => this.#receive(pdu) });
  readonly #negotiation: Negotiation;
  readonly #commandByTag = new Map<number, Command>();
  #nexus: Nexus | undefined;
  #statSN = 0;
  #expCmdSN = 0;
  #nextTransferTag = 0;
  /** Until a new login takes its place, a session's commands run even if its connection is gone. */
  #isReplaced = false;

  constructor(
    private readonly target: Portal,
    private readonly socket: Socket,
  ) {
    this.#negotiation = new Negotiation(target.name, target.settings);
    socket.setNoDelay().on('data', (chunk: Buffer) => {
      try {
        this.#reader.feed(chunk);
      } catch (error) {
        this.#expel(error);
      }
    });
  }

  /** A NOP-In that wants an answer, which is counted as `pong`. */
  ping(): void {
    this.#send(Opcode.nopIn, Flag.final, { taskTag: NO_TAG, transferTag: this.#nextTransferTag++ });
  }

  /** An asynchronous message (RFC 7143, section 11.9.1). */
  announce(event: number): void {
    const header = this.#status(Opcode.asyncMessage, Flag.final, { taskTag: NO_TAG });
    header[At.event] = event;
    this.#write(header, NO_DATA);
  }

  #expel(error: unknown): void {
    this.target.violations.push(messageOf(error));
    this.socket.destroy();
  }

  #receive(pdu: Pdu): void {
    const { header, data } = pdu;
    const opcode = opcodeOf(header);
    const taskTag = fieldOf(header, 'taskTag');
    demand((this.#nexus === undefined) === (opcode === Opcode.login), 'a request in the wrong phase');
    if (opcode === Opcode.login) this.#serve(() => this.#logIn(pdu));
    else if (opcode === Opcode.command) this.#begin(pdu);
    else if (opcode === Opcode.dataOut) this.#take(pdu);
    else if (opcode === Opcode.nopOut && taskTag === NO_TAG) this.target.server.begin('pong');
    else this.#serve(() => this.#answer(opcode, taskTag, data));
  }

  #serve(work: () => void): void {
    this.target.server.serve(work).catch((error: unknown) => this.#expel(error));
  }

  #answer(opcode: number, taskTag: number, data: Buffer): void {
    const reply = (code: number, payload: Buffer): void =>
      this.#write(this.#status(code, Flag.final, { taskTag, transferTag: NO_TAG }), payload);
    if (opcode === Opcode.nopOut) {
      this.target.server.begin('ping');
      reply(Opcode.nopIn, data);
    } else if (opcode === Opcode.text) reply(Opcode.textResponse, this.#listing());
    else {
      demand(opcode === Opcode.logout, 'an unknown opcode');
      this.target.server.begin('logout');
      reply(Opcode.logoutResponse, NO_DATA);
      this.socket.end();
    }
  }

  #listing(): Buffer {
    const { name, server } = this.target;
    const addresses = server.endpoints.map(({ host, port }) => ['TargetAddress', `${host}:${port},1`] as const);
    return encodeText([['TargetName', name], ...addresses]);
  }

  #logIn({ header, data }: Pdu): void {
    const flags = header.readUInt8(At.flags);
    const { status, keys, mayGoOn } = this.#negotiation.answer((flags >> 2) & 3, decodeText(data));
    const goesOn = status === 0 && mayGoOn === true && hasFlag(header, Flag.transit);
    const isDone = goesOn && (flags & 3) === Stage.fullFeature;
    this.#expCmdSN = fieldOf(header, 'cmdSN');
    const reply = this.#status(Opcode.loginResponse, goesOn ? flags : flags & 0x0c, {
      taskTag: fieldOf(header, 'taskTag'),
    });
    header.copy(reply, At.isid, At.isid, At.tsih);
    reply.writeUInt16BE(isDone ? 1 : 0, At.tsih);
    reply.writeUInt16BE(status, At.loginStatus);
    this.#write(reply, encodeText(keys));
    if (status !== 0) this.socket.end();
    if (isDone)
      this.#enter(`${this.#negotiation.offers.get('InitiatorName')},i,0x${header.toString('hex', At.isid, At.tsih)}`);
  }

  #enter(port: string): void {
    const { settings, isDiscovery } = this.#negotiation;
    this.#reader.digests = settings.digests;
    this.#reader.maxDataLength = settings.maxSegment;
    this.#nexus = { port, token: randomBytes(16) };
    if (isDiscovery) return;
    this.target.server.begin('login');
    const earlier = this.target.sessionByPort.get(port);
    if (earlier !== undefined) {
      earlier.#isReplaced = true;
      earlier.socket.destroy();
    }
    this.target.sessionByPort.set(port, this);
  }

  #begin({ header, data }: Pdu): void {
    const { firstBurst, immediateData, initialR2T } = this.#negotiation.settings;
    const cmdSN = fieldOf(header, 'cmdSN');
    demand((header.readUInt8(0) & IMMEDIATE) === 0 && cmdSN === this.#expCmdSN, 'a command out of order');
    demand(!isBefore(this.#maxCmdSN(), cmdSN), 'a command outside the window');
    this.#expCmdSN = successor(cmdSN);
    const { cdb, readLength, writeLength } = decodeCommand(header);
    const end = Math.min(firstBurst, writeLength);
    demand(writeLength <= MAX_TRANSFER && data.length <= (immediateData ? end : 0), 'too much data');
    demand(hasFlag(header, Flag.final) || !initialR2T, 'unsolicited data');
    const dataOut = data.length === writeLength ? data : Buffer.concat([data], writeLength);
    const command = {
      header,
      cdb,
      readLength,
      dataOut,
      filled: data.length,
      due: { transferTag: NO_TAG, end, dataSN: 0 },
      r2tSN: 0,
    };
    this.#commandByTag.set(fieldOf(header, 'taskTag'), command);
    if (hasFlag(header, Flag.final)) this.#proceed(command);
  }

  #take({ header, data }: Pdu): void {
    const command = this.#commandByTag.get(fieldOf(header, 'taskTag'));
    demand(command?.due.transferTag === fieldOf(header, 'transferTag'), 'data that was not asked for');
    const isInOrder =
      fieldOf(header, 'bufferOffset') === command.filled && fieldOf(header, 'dataSN') === command.due.dataSN++;
    demand(isInOrder && command.filled + data.length <= command.due.end, 'data out of order');
    command.filled += data.copy(command.dataOut, command.filled);
    demand(hasFlag(header, Flag.final) === (command.filled === command.due.end), 'a sequence of the wrong length');
    if (hasFlag(header, Flag.final)) this.#proceed(command);
  }

  /** Asks for the next burst, which is counted as `r2t`, or runs the command once all of its data is here. */
  #proceed(command: Command): void {
    const { header, filled, dataOut } = command;
    const { server } = this.target;
    if (filled === dataOut.length) {
      this.#run(command).catch((error: unknown) => this.#expel(error));
      return;
    }
    const desiredLength = Math.min(this.#negotiation.settings.maxBurst, dataOut.length - filled);
    const transferTag = this.#nextTransferTag++;
    command.due = { transferTag, end: filled + desiredLength, dataSN: 0 };
    const fields = {
      taskTag: fieldOf(header, 'taskTag'),
      transferTag,
      dataSN: command.r2tSN++,
      bufferOffset: filled,
      desiredLength,
    };
    void server
      .mayReply(server.begin('r2t'))
      .then((may) => may && this.#send(Opcode.readyToTransfer, Flag.final, fields));
  }

  async #run(command: Command): Promise<void> {
    const { server, units } = this.target;
    const { header, cdb, dataOut } = command;
    const nexus = this.#nexus;
    const unit = units[lunOf(header).readUInt16BE() & 0x3fff] ?? MISSING_UNIT;
    const outcome = await server.serve(async () => {
      if (nexus === undefined || this.#isReplaced) return undefined;
      const operation = unit.operationOf(cdb);
      const fault = server.begin(operation);
      if (!(await this.#takesItsTurn(header, fault))) return undefined;
      let result = fault?.result as Outcome | undefined;
      if (fault?.status !== undefined) result = checkCondition(SenseKey.mediumError, UNRECOVERED_ERROR);
      result ??= unit.execute({ nexus, cdb, dataOut });
      const data = (result.data ?? NO_DATA).subarray(0, Math.min(command.readLength, fault?.shorten ?? Infinity));
      if (operation === 'read') await server.moved('read', data.length);
      if (operation === 'write' && result.status === Status.good) await server.moved('written', dataOut.length);
      return (await server.mayReply(fault)) ? { ...result, data } : undefined;
    });
    if (outcome !== undefined) this.#respond(command, outcome);
  }

  /** Gives false for a command that a crash has overtaken. */
  async #takesItsTurn(header: Buffer, fault: Fault | undefined): Promise<boolean> {
    const { server, stalled } = this.target;
    const { verifier } = server;
    if (hasFlag(header, Flag.orderedTask)) await Promise.all(stalled);
    if (fault?.stalls) {
      const released = server.mayReply({ ...fault, reply: 'hold' });
      stalled.add(released);
      await released;
      stalled.delete(released);
    }
    return server.verifier === verifier;
  }

  /** Good status rides on the last Data-In, unless the command is two-way (RFC 7143, section 11.7.3). */
  #respond({ header, readLength, dataOut }: Command, { status, sense, data = NO_DATA }: Outcome): void {
    const taskTag = fieldOf(header, 'taskTag');
    const segment = Math.min(this.#negotiation.peerSegment, this.#negotiation.settings.maxBurst);
    const isTwoWay = readLength > 0 && dataOut.length > 0;
    const missing = readLength - data.length;
    const flags = Flag.final | (missing === 0 ? 0 : isTwoWay ? Flag.readUnderflow : Flag.underflow);
    const ridesOnData = status === Status.good && data.length > 0 && !isTwoWay;
    this.#commandByTag.delete(taskTag);
    this.socket.cork();
    for (let bufferOffset = 0; bufferOffset < data.length; bufferOffset += segment) {
      const fields = { taskTag, transferTag: NO_TAG, dataSN: bufferOffset / segment, bufferOffset };
      const piece = data.subarray(bufferOffset, bufferOffset + segment);
      if (!ridesOnData || bufferOffset + segment < data.length) this.#send(Opcode.dataIn, Flag.final, fields, piece);
      else this.#write(this.#status(Opcode.dataIn, flags | Flag.hasStatus, { ...fields, residual: missing }), piece);
    }
    if (!ridesOnData) {
      const reply = this.#status(Opcode.response, flags, {
        taskTag,
        [isTwoWay ? 'readResidual' : 'residual']: missing,
      });
      reply[At.status] = status;
      this.#write(reply, sense ? Buffer.concat([Buffer.of(sense.length >> 8, sense.length & 255), sense]) : NO_DATA);
    }
    this.socket.uncork();
  }

  #maxCmdSN(): number {
    return (this.#expCmdSN + this.#negotiation.settings.window - this.#commandByTag.size - 1) >>> 0;
  }

  #status(opcode: number, flags: number, fields: Fields): Buffer {
    const header = makeHeader(opcode, flags, { ...fields, statSN: this.#statSN });
    this.#statSN = successor(this.#statSN);
    return header;
  }

  #send(opcode: number, flags: number, fields: Fields, data = NO_DATA): void {
    this.#write(makeHeader(opcode, flags, { ...fields, statSN: this.#statSN }), data);
  }

  #write(header: Buffer, data: Buffer): void {
    if (!this.socket.writable) return;
    setFields(header, { expCmdSN: this.#expCmdSN, maxCmdSN: this.#maxCmdSN() });
    this.socket.cork();
    for (const piece of encodePdu(header, data, this.#reader.digests)) this.socket.write(piece);
    this.socket.uncork();
  }
}
