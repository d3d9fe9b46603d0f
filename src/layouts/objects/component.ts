import type { DirectIo, Iomode, LayoutFile } from '../../pnfs/driver.js';
import { OsdError } from '../../storage/osd/errors.js';
import type { Osd, OsdObject } from '../../storage/osd/osd.js';
import { Attributes, type OsdFault } from '../../storage/osd/wire.js';
import { now } from '../../support/clock.js';
import * as xdr from '../../xdr/index.js';
import { type Component, ComponentError } from '../striping/component.js';
import type { ComponentFault } from '../striping/wire.js';
import type { ObjectDevice } from './device.js';
import type { SpaceLedger } from './space.js';
import { type ObjectId, objectId } from './wire.js';

const FAULTS: Record<OsdFault, ComponentFault> = {
  eio: 'io',
  notFound: 'notFound',
  noSpace: 'noSpace',
  badCredential: 'badCredential',
  noAccess: 'noAccess',
  unreachable: 'unreachable',
  resource: 'neverSent',
};

export class ObjectComponent implements Component {
  readonly key: string;
  readonly deviceId: Buffer;
  readonly metric = 0;
  /** Private to the language itself, so that no logger or inspector can come upon the key. */
  readonly #object: OsdObject;
  #device: Promise<ObjectDevice> | undefined;
  #encodedId: Buffer | undefined;

  /** Only a component of a write segment has a `ledger`. */
  constructor(
    readonly id: ObjectId,
    object: OsdObject,
    private readonly owner: LayoutFile<ObjectDevice>,
    private readonly ledger: SpaceLedger | undefined,
  ) {
    this.deviceId = id.deviceId;
    this.key = `${id.deviceId.toString('hex')}/${id.partition}/${id.id}`;
    this.#object = object;
  }

  async open(): Promise<string> {
    await this.ledger?.open(this);
    return this.#onDevice(async ({ osd }) => osd.name);
  }

  /** An object that ends early ends in a hole (section 5.2). */
  read({ offset, gate }: DirectIo, into: Buffer): Promise<void> {
    return this.#metered('read', into.length, async (osd) => {
      into.fill(0, await osd.read(this.#object, offset, into, gate));
    });
  }

  /** Revoking a capability does not stop a write that the OSD has let in, so one that fails is waited for. */
  write({ offset, gate, notes }: DirectIo, data: Buffer): Promise<void> {
    const { length } = data;
    const written = this.#metered('write', length, (osd) => {
      const send = (): Promise<void> =>
        osd.write(this.#object, offset, data, gate).catch(async (error: unknown) => {
          await osd.settle();
          throw error;
        });
      if (notes === undefined) return send();
      this.#encodedId ??= xdr.encode(objectId, this.id);
      const storage = { kind: 'osd', unit: osd.unit } as const;
      return notes.untilAnswered(
        { deviceId: this.deviceId, component: this.#encodedId, offset, length, storage },
        send,
      );
    });
    return written.finally(() => this.ledger?.noteWritten(this));
  }

  flush(): Promise<void> {
    return this.#onDevice(({ osd }) => osd.flush(this.#object));
  }

  /** Undefined if the OSD, or the capability, will not tell. */
  async usedSpace(): Promise<bigint | undefined> {
    try {
      const [value] = await this.#onDevice(({ osd }) => osd.getAttributes(this.#object, [Attributes.usedSpace]));
      return value?.length === 8 ? value.readBigUInt64BE() : undefined;
    } catch (error) {
      if (error instanceof ComponentError && error.code !== 'unreachable') return undefined;
      throw error;
    }
  }

  #metered(iomode: Iomode, bytes: number, work: (osd: Osd) => Promise<void>): Promise<void> {
    return this.#onDevice(async ({ osd, meter }) => {
      const startedAt = now();
      await work(osd);
      meter.record(iomode, bytes, now() - startedAt);
    });
  }

  async #onDevice<T>(work: (device: ObjectDevice) => Promise<T>): Promise<T> {
    let device: ObjectDevice | undefined;
    try {
      this.#device ??= this.owner.device(this.deviceId);
      device = await this.#device;
      return await work(device);
    } catch (error) {
      if (!(error instanceof OsdError)) throw error;
      device?.meter.recordError();
      throw new ComponentError(FAULTS[error.code], error.message, { cause: error });
    }
  }
}
