import type { Iomode, LayoutFile } from '../../pnfs/driver.js';
import * as xdr from '../../xdr/index.js';
import { decodeBody } from '../data-servers/errors.js';
import type { StripingEngine } from '../striping/engine.js';
import { type DecodedSegment, StripedLayout } from '../striping/layout.js';
import type { FailedIo } from '../striping/wire.js';
import { ObjectComponent } from './component.js';
import { usableObject } from './credential.js';
import type { ObjectDevice } from './device.js';
import { SpaceLedger } from './space.js';
import * as wire from './wire.js';

export class ObjectsLayout extends StripedLayout<ObjectComponent> {
  readonly #ledger = new SpaceLedger();

  constructor(
    engine: StripingEngine,
    private readonly file: LayoutFile<ObjectDevice>,
    private readonly allowNosec: boolean,
  ) {
    super(engine, file);
  }

  protected decode(body: Buffer, iomode: Iomode): DecodedSegment<ObjectComponent> {
    const { componentCount, mirrors, firstIndex, components, ...map } = decodeBody(wire.layout, body, 'objects layout');
    const copies = mirrors + 1;
    const ledger = iomode === 'write' ? this.#ledger : undefined;
    return {
      map: { ...map, columns: componentCount / copies, copies },
      firstIndex,
      components: components.map((credential) =>
        credential.version === 'missing'
          ? undefined
          : new ObjectComponent(credential.object, usableObject(credential, this.allowNosec), this.file, ledger),
      ),
    };
  }

  /** After an error the server examines the objects itself, and asking a dead OSD would only delay the report. */
  protected async encodeUpdate(hadError: boolean): Promise<Buffer> {
    const spaceDelta = hadError ? undefined : await this.#ledger.takeDelta();
    return xdr.encode(wire.layoutUpdate, { spaceDelta, hadError });
  }

  protected encodeReturn(failures: readonly (FailedIo & { component: ObjectComponent })[]): Buffer {
    const report = failures.map(({ component, ...io }) => ({ object: component.id, ...io }));
    return xdr.encode(wire.layoutReturn, report);
  }
}
