import type { Unit } from '../../handover/aftermath.js';
import { type Gate, openGate, StorageError } from '../disk.js';
import { formatPortal, isIscsiName, type Portal } from '../iscsi/address.js';
import type { Initiator } from '../iscsi/initiator.js';
import type { Session } from '../iscsi/session.js';
import type { ScsiReply } from '../iscsi/task.js';
import type { ScsiCommand } from '../iscsi/wire/pdu.js';
import { describeFailure, LogicalUnit } from '../scsi/logical-unit.js';
import { DeviceType, decodeSense, SenseKey, Status } from '../scsi/wire.js';
import { faultOf, faultyField, OsdError } from './errors.js';
import { type Credential, sign } from './signing.js';
import {
  Action,
  type Attribute,
  CdbAt,
  Descriptor,
  decodeValueList,
  encodeCdb,
  encodeRequestList,
  isSameAttribute,
  type ObjectId,
  OsdSense,
  type Request,
  roomFor,
  SECURITY_TOKEN_PAGE,
} from './wire.js';

const MAX_TARGETS_TRIED = 8;

export interface OsdAddress extends Portal {
  /** Without it, the portal is asked for its targets. */
  readonly targetName?: string | undefined;
  /** The eight bytes of the LUN. */
  readonly lun: Buffer;
}

export interface OsdObject extends ObjectId, Credential {}

const keyOf = ({ partition, id }: ObjectId): string => `${partition}/${id}`;

/** The transport's failures become OsdErrors. What a gate throws passes unchanged. */
function translate(error: unknown): never {
  if (!(error instanceof StorageError)) throw error;
  throw new OsdError(error.code === 'io' ? 'eio' : 'unreachable', error.message, { cause: error });
}

/** An object storage device (T10 OSD-2). Every method fails with an OsdError, and leaves its buffer alone after that. */
export class Osd {
  readonly name: string;
  readonly #unit: LogicalUnit;
  #token: Buffer | undefined;
  /** For each object with unflushed writes: the session's count of upsets when the first of them was sent. */
  readonly #upsetsByObject = new Map<string, number>();
  #closing: Promise<void> | undefined;

  private constructor(
    private readonly initiator: Initiator,
    private readonly session: Session,
    lun: Buffer,
  ) {
    this.name = `${session.name}/${lun.readUInt16BE() & 0x3fff}`;
    this.#unit = new LogicalUnit(this.name, session, lun, () => this.#fetchToken());
  }

  /** Gives the first OSD at the address that `verify` does not throw for, or fails as the last one did. */
  static async open(initiator: Initiator, address: OsdAddress, verify?: (osd: Osd) => Promise<void>): Promise<Osd> {
    const { host, port, targetName: named, lun } = address;
    const names = named === undefined ? await initiator.discover(address).catch(translate) : [named];
    let failure: unknown = new OsdError(
      'unreachable',
      `there is no usable iSCSI target name for ${formatPortal(address)}`,
    );
    for (const targetName of names.filter(isIscsiName).slice(0, MAX_TARGETS_TRIED)) {
      const osd = new Osd(initiator, initiator.attach({ host, port, targetName }), lun);
      try {
        await osd.#unit.requireType(DeviceType.osd, 'an OSD').catch(translate);
        await verify?.(osd);
        return osd;
      } catch (error) {
        failure = error;
        await osd.close();
      }
    }
    throw failure;
  }

  get unit(): Unit {
    return this.#unit.address;
  }

  /** Gives how many bytes the object had there. The rest of `into` holds nothing of use. */
  async read(object: OsdObject, offset: number, into: Buffer, gate: Gate): Promise<number> {
    const reply = await this.#send(
      { action: Action.read, object, offset, length: into.length },
      object,
      { dataIn: into },
      gate,
    );
    const shortLength = shortLengthOf(reply);
    if (shortLength === undefined) this.#requireGood(reply, 'a read');
    const length = shortLength ?? into.length;
    if (length > reply.received) throw new OsdError('eio', `${this.name} sent only a part of a read`);
    return length;
  }

  async write(object: OsdObject, offset: number, data: Buffer, gate: Gate): Promise<void> {
    let upsets = 0;
    const reply = await this.#send(
      { action: Action.write, object, offset, length: data.length },
      object,
      { dataOut: data },
      () => {
        upsets = this.session.upsets;
        return gate();
      },
    );
    this.#requireGood(reply, 'a write');
    this.#noteUnflushed(keyOf(object), upsets);
  }

  /** Also fails if the device may have restarted, and lost its cache, since one of the object's writes. */
  async flush(object: OsdObject, gate: Gate = openGate): Promise<void> {
    const key = keyOf(object);
    const upsets = this.#upsetsByObject.get(key);
    this.#upsetsByObject.delete(key);
    try {
      this.#requireGood(await this.#send({ action: Action.flush, object }, object, {}, gate), 'a flush');
    } catch (error) {
      if (upsets !== undefined) this.#noteUnflushed(key, upsets);
      throw error;
    }
    if (upsets !== undefined && upsets !== this.session.upsets) {
      throw new OsdError(
        'unreachable',
        `${this.name} may have lost writes, because its connection broke before a flush`,
      );
    }
  }

  /** One value for each attribute: empty for one that has none. */
  async getAttributes(object: OsdObject, wanted: readonly Attribute[], gate: Gate = openGate): Promise<Buffer[]> {
    const dataOut = encodeRequestList(wanted);
    const dataIn = Buffer.alloc(roomFor(wanted));
    const lists = { requestLength: dataOut.length, replyRoom: dataIn.length };
    const reply = await this.#send({ action: Action.getAttributes, object, lists }, object, { dataOut, dataIn }, gate);
    this.#requireGood(reply, 'GET ATTRIBUTES');
    const values = decodeValueList(dataIn.subarray(0, reply.received));
    return wanted.map((attribute) => {
      const found = values?.find((value) => isSameAttribute(value, attribute));
      if (found === undefined) throw new OsdError('eio', `${this.name} sent a malformed list of attributes`);
      return found.value;
    });
  }

  /**
   * Resolves when no write that failed or timed out can still land, or when the device takes no login. One that is out
   * of reach is left to the MDS, which hears of the failure. Our own later commands wait for such writes in any case.
   */
  settle(): Promise<void> {
    return this.session.settleWhileAnswering();
  }

  close(): Promise<void> {
    this.#closing ??= this.initiator.detach(this.session);
    return this.#closing;
  }

  #noteUnflushed(key: string, upsets: number): void {
    this.#upsetsByObject.set(key, Math.min(upsets, this.#upsetsByObject.get(key) ?? upsets));
  }

  /** The token belongs to one connection. */
  async #fetchToken(): Promise<void> {
    const page = await this.#unit.inquire(SECURITY_TOKEN_PAGE);
    this.#token = page !== undefined && page.length > 4 ? page.subarray(4, 4 + page.readUInt16BE(2)) : undefined;
  }

  #send(request: Request, credential: Credential, data: Omit<ScsiCommand, 'cdb'>, gate: Gate): Promise<ScsiReply> {
    const build = (): ScsiCommand => ({ cdb: sign(encodeCdb(request), credential, this.#token), ...data });
    return this.#unit.execute(build, gate).catch(translate);
  }

  #requireGood(reply: ScsiReply, what: string): void {
    try {
      this.#unit.requireGood(reply, what);
    } catch (error) {
      if (reply.status !== Status.checkCondition) translate(error);
      throw new OsdError(faultOf(decodeSense(reply.sense)), `${this.name} failed ${what}: ${describeFailure(reply)}`);
    }
  }
}

/** How many bytes of a read are valid, if the reply says that it met the object's end. Targets have two ways to. */
function shortLengthOf({ status, sense: bytes, received }: ScsiReply): number | undefined {
  if (status !== Status.checkCondition) return undefined;
  const sense = decodeSense(bytes);
  if (faultyField(sense) === CdbAt.offset) return 0;
  if (sense.key !== SenseKey.recovered || sense.code !== OsdSense.readPastEnd) return undefined;
  const count = sense.descriptors.get(Descriptor.commandSpecific);
  return count !== undefined && count.length >= 12 ? Number(count.readBigUInt64BE(4)) : received;
}
