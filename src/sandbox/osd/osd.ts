import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import type { Endpoint } from '../../rpc/address.js';
import { encodeLun } from '../../storage/iscsi/wire/pdu.js';
import {
  Action,
  type AttributeId,
  Attributes,
  CDB_LENGTH,
  CdbAt,
  Descriptor,
  decodeRequestList,
  encodeValueList,
  isSameAttribute,
  type ObjectId,
  type OsdFault,
  OsdSense,
  SECURITY_TOKEN_PAGE,
  VARIABLE_LENGTH_CDB,
} from '../../storage/osd/wire.js';
import { DeviceType, Operation, SenseCode, SenseKey, Status } from '../../storage/scsi/wire.js';
import { IscsiTarget } from '../iscsi/target.js';
import {
  checkCondition,
  commonOperationOf,
  GOOD,
  illegal,
  inquiry,
  MAX_TRANSFER,
  type Outcome,
  type Unit,
  type UnitRequest,
  withData,
} from '../iscsi/unit.js';
import type { Server } from '../server.js';
import { type Denial, type Grant, Security } from './security.js';
import { StoredObject } from './stored-object.js';

type ActionName = keyof typeof Action;

export interface OsdCommand extends ObjectId {
  readonly action: ActionName;
  readonly offset: number;
  readonly length: number;
}

const badField = (at: number): Outcome =>
  illegal(SenseCode.invalidField, Buffer.of(Descriptor.fieldPointer, 6, 0, 0, 0xc0, at >> 8, at & 255, 0));

const OUTCOMES: Record<OsdFault, Outcome> = {
  eio: checkCondition(SenseKey.mediumError, 0x1100),
  notFound: badField(CdbAt.object),
  noSpace: checkCondition(SenseKey.dataProtect, OsdSense.quota),
  badCredential: badField(CdbAt.capability),
  noAccess: badField(CdbAt.permissions),
  // The client reports these two when a device does not take a command in time.
  unreachable: { status: Status.busy },
  resource: { status: Status.taskSetFull },
};

const keyOf = ({ partition, id }: ObjectId): string => `${partition}-${id}`;

function actionOf(cdb: Buffer): ActionName | undefined {
  if (cdb[0] !== VARIABLE_LENGTH_CDB || cdb.length !== CDB_LENGTH) return undefined;
  return (Object.keys(Action) as ActionName[]).find((name) => Action[name] === cdb.readUInt16BE(CdbAt.action));
}

function wide(value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

/** An OSD-2 device behind an iSCSI target of its own. Its server counts `read`, `write`, `flush` and `getAttributes`. */
export class SandboxOsd implements Unit {
  readonly name: string;
  readonly systemId = randomBytes(20);
  readonly lun = encodeLun(0);
  readonly target: IscsiTarget;
  /** How many commands were refused, for each reason. */
  readonly denials: Partial<Record<Denial, number>> = {};
  /** Sees each command that is allowed, and may fail it. */
  intercept: ((command: OsdCommand) => OsdFault | undefined) | undefined;
  readonly #security = new Security(this.systemId);
  readonly #objectByKey = new Map<string, StoredObject>();

  /** The device takes its server's name, and keeps its objects in `directory`. */
  constructor(
    server: Server,
    private readonly directory: string,
  ) {
    this.name = server.name;
    this.target = new IscsiTarget(server, `iqn.2025-01.invalid.pnfs-sandbox:${server.name}`, [this]);
  }

  listen(): Promise<Endpoint> {
    return this.target.listen();
  }

  /** Creates the object if it does not exist. */
  object(id: ObjectId): StoredObject {
    const object =
      this.#objectByKey.get(keyOf(id)) ?? new StoredObject(join(this.directory, `${this.name}-${keyOf(id)}`));
    this.#objectByKey.set(keyOf(id), object);
    return object;
  }

  remove(id: ObjectId): void {
    this.#objectByKey.get(keyOf(id))?.discard();
    this.#objectByKey.delete(keyOf(id));
  }

  /** For a user object, which it creates if need be, or for ROOT_OBJECT. */
  grant(grant: Grant): { capability: Buffer; key: Buffer } {
    return this.#security.grant(grant, this.object(grant).policyTag);
  }

  operationOf(cdb: Buffer): string {
    return actionOf(cdb) ?? commonOperationOf(cdb);
  }

  execute({ nexus, cdb, dataOut }: UnitRequest): Outcome {
    if (cdb[0] === Operation.inquiry) return inquiry(cdb, DeviceType.osd, { [SECURITY_TOKEN_PAGE]: nexus.token });
    const action = actionOf(cdb);
    if (action === undefined) return illegal(SenseCode.invalidOperation);
    const field = (at: number): bigint => cdb.readBigUInt64BE(at);
    const [offset, length] = [Number(field(CdbAt.offset)), Number(field(CdbAt.length))];
    const command = { action, partition: field(CdbAt.partition), id: field(CdbAt.object), offset, length };
    const object = this.#objectByKey.get(keyOf(command));
    if (object === undefined) return OUTCOMES.notFound;
    const isWhole = action !== 'write' || length === dataOut.length;
    if (!isWhole || length > MAX_TRANSFER || !Number.isSafeInteger(offset + length)) return badField(CdbAt.length);

    const range = action === 'read' || action === 'write' ? { start: offset, end: offset + length } : undefined;
    const permission = action === 'flush' ? 'write' : action;
    const denial = this.#security.check(cdb, nexus.token, {
      ...command,
      permission,
      range,
      policyTag: object.policyTag,
    });
    if (denial !== undefined) return this.#deny(denial);
    const fault = this.intercept?.(command);
    return fault === undefined ? this.#perform(command, object, dataOut) : OUTCOMES[fault];
  }

  #deny(denial: Denial): Outcome {
    this.denials[denial] = (this.denials[denial] ?? 0) + 1;
    if (denial === 'nonce') return illegal(OsdSense.nonceNotUnique);
    return denial === 'permission' || denial === 'range' ? OUTCOMES.noAccess : OUTCOMES.badCredential;
  }

  #perform({ action, id, offset, length }: OsdCommand, object: StoredObject, dataOut: Buffer): Outcome {
    if (action === 'getAttributes') {
      const values = decodeRequestList(dataOut).map((wanted) => ({
        ...wanted,
        value: this.#valueOf(wanted, id, object),
      }));
      return withData(encodeValueList(values));
    }
    if (action === 'write') object.write(offset, dataOut);
    if (action !== 'read') return GOOD;
    const data = Buffer.allocUnsafe(Math.max(0, Math.min(length, object.length - offset)));
    object.read(offset, data);
    if (data.length === length) return withData(data);
    const count = Buffer.concat([Buffer.of(Descriptor.commandSpecific, 10, 0, 0), wide(data.length)]);
    return { ...checkCondition(SenseKey.recovered, OsdSense.readPastEnd, count), data };
  }

  #valueOf(wanted: AttributeId, id: bigint, object: StoredObject): Buffer {
    if (id === 0n && isSameAttribute(wanted, Attributes.systemId)) return this.systemId;
    if (id === 0n && isSameAttribute(wanted, Attributes.osdName)) return Buffer.from(this.name);
    if (isSameAttribute(wanted, Attributes.usedSpace)) return wide(object.usedBytes);
    return isSameAttribute(wanted, Attributes.logicalLength) ? wide(object.length) : Buffer.alloc(0);
  }
}
