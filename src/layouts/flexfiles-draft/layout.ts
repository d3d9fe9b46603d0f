import type { DirectIo, LayoutFile } from '../../pnfs/driver.js';
import { now } from '../../support/clock.js';
import * as xdr from '../../xdr/index.js';
import { decodeBody } from '../data-servers/errors.js';
import type { StripingEngine } from '../striping/engine.js';
import { requireOfLayout } from '../striping/geometry.js';
import { type DecodedSegment, StripedLayout } from '../striping/layout.js';
import type { FailedIo } from '../striping/wire.js';
import { DraftComponent } from './component.js';
import type { DraftDevice } from './device.js';
import * as wire from './wire.js';

const MAX_COUNT = 2 ** 32 - 1;

/** All the I/O under one layout, as one burst over one range (section 7.3). */
class Usage {
  readonly read = { count: 0, bytes: 0 };
  readonly write = { count: 0, bytes: 0 };
  #start = Infinity;
  #end = 0;
  #firstAt = Infinity;
  #lastAt = 0;

  note(totals: Usage['read'], offset: number, length: number): void {
    totals.count = Math.min(totals.count + 1, MAX_COUNT);
    totals.bytes += length;
    this.#start = Math.min(this.#start, offset);
    this.#end = Math.max(this.#end, offset + length);
    this.#lastAt = now();
    this.#firstAt = Math.min(this.#firstAt, this.#lastAt);
  }

  report(): wire.Statistics[] {
    if (this.#end === 0) return [];
    const { read, write } = this;
    const seconds = Math.max(1, Math.ceil((this.#lastAt - this.#firstAt) / 1000));
    const totals = { reads: read.count, bytesRead: read.bytes, writes: write.count, bytesWritten: write.bytes };
    return [{ offset: this.#start, length: this.#end - this.#start, seconds, ...totals }];
  }
}

export class DraftLayout extends StripedLayout<DraftComponent> {
  readonly #usage = new Usage();

  constructor(
    engine: StripingEngine,
    private readonly file: LayoutFile<DraftDevice>,
  ) {
    super(engine, file);
  }

  override async read(io: DirectIo, into: Buffer): Promise<void> {
    await super.read(io, into);
    this.#usage.note(this.#usage.read, io.offset, into.length);
  }

  override async write(io: DirectIo, data: Buffer): Promise<void> {
    await super.write(io, data);
    this.#usage.note(this.#usage.write, io.offset, data.length);
  }

  protected decode(body: Buffer): DecodedSegment<DraftComponent> {
    const layout = decodeBody(wire.layout, body, 'draft02 layout');
    const { scheme, stripeUnit, columns, mirrors, firstIndex, components, globalFileHandle } = layout;
    const kinds = new Set(components.map(({ kind }) => kind));
    requireOfLayout(!kinds.has('packed') || !kinds.has('full'), 'has both packed and full components');
    return {
      map: { scheme, stripeUnit, columns, copies: mirrors + 1, groupWidth: 0, groupDepth: 0 },
      firstIndex,
      components: components.map((entry) =>
        entry.kind === 'missing' ? undefined : new DraftComponent(entry, globalFileHandle, this.file),
      ),
    };
  }

  /** The draft gives LAYOUTCOMMIT no body. */
  protected async encodeUpdate(): Promise<Buffer> {
    return Buffer.alloc(0);
  }

  protected encodeReturn(failures: readonly (FailedIo & { component: DraftComponent })[]): Buffer {
    const errors = failures.map(({ component: { deviceId, fileHandle }, ...io }) => ({ deviceId, fileHandle, ...io }));
    return xdr.encode(wire.layoutReturn, { errors, statistics: this.#usage.report() });
  }
}
