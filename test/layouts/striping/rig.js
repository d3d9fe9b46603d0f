/** A layout over components in memory, which the sandbox's own RAID code reads and mends. */
import { ComponentError } from '../../../dist/layouts/striping/component.js';
import { StripingEngine } from '../../../dist/layouts/striping/engine.js';
import { StripedLayout } from '../../../dist/layouts/striping/layout.js';
import { RaidFile } from '../../../dist/sandbox/objects/raid-file.js';
import { Seating } from '../../../dist/sandbox/objects/seating.js';

const CAPACITY = 4 << 20;

class MemoryStorage {
  bytes = Buffer.alloc(0);
  end = 0;

  read(offset, into) {
    into.fill(0).set(this.bytes.subarray(offset, offset + into.length));
  }

  write(offset, data) {
    this.end = Math.max(this.end, offset + data.length);
    if (this.end > this.bytes.length) this.bytes = Buffer.concat([this.bytes], Math.min(2 * this.end, CAPACITY));
    this.bytes.set(data, offset);
  }

  punch({ start, end }) {
    this.bytes.subarray(start, end).fill(0);
  }

  dataRanges() {
    return this.end === 0 ? [] : [{ start: 0, end: this.end }];
  }
}

class TestLayout extends StripedLayout {
  decode = (body) => body;
  encodeUpdate = async (hadError) => ({ hadError });
  encodeReturn = (failures) => failures.map(({ component, ...entry }) => ({ component: component.index, ...entry }));
}

export class Rig {
  /** Every request that reached a component. */
  requests = [];
  /** Gives the fault, if any, that a request is to fail with. */
  faultFor = () => undefined;
  /** Runs while a request waits its turn, before it asks the gate. */
  queue = async () => {};
  metrics = [];
  earlyReturns = 0;
  engine = new StripingEngine();

  constructor(shape) {
    this.shape = { stripeUnit: 64, groups: 1, groupDepth: 0, copies: 1, ...shape };
    const seating = new Seating(this.shape);
    this.stripeBytes = seating.dataUnits * this.shape.stripeUnit;
    this.indices = [...Array(seating.componentCount).keys()];
    this.server = new RaidFile(
      seating,
      this.indices.map(() => new MemoryStorage()),
    );
  }

  /** A layout with one segment, in which the components that the server counts as missing are marked so. */
  async layout({ listed = this.indices, ...segment } = {}) {
    const layout = new TestLayout(this.engine, { returnSoon: () => this.earlyReturns++ });
    await layout.add({ start: 0, end: Infinity, iomode: 'write', body: this.body(listed), ...segment });
    return layout;
  }

  body(listed = this.indices) {
    const { pattern, stripeUnit, width, groups, groupDepth, copies } = this.shape;
    const map = {
      scheme: pattern,
      stripeUnit,
      columns: width * groups,
      copies,
      groupWidth: groupDepth && width,
      groupDepth,
    };
    const components = listed.map((index) => (this.server.missing.has(index) ? undefined : this.#component(index)));
    return { map, firstIndex: listed[0], components };
  }

  /** Returns the layout, and lets the server mend what it reports. */
  async giveBack(layout) {
    const report = await layout.finish();
    const writes = report.filter(({ isWrite }) => isWrite);
    this.server.repair(
      writes.map(({ component, offset, length }) => ({ component, start: offset, end: offset + length })),
    );
    return report;
  }

  serverRead(length) {
    const bytes = Buffer.alloc(length);
    this.server.read(0, bytes);
    return bytes;
  }

  #component(index) {
    const storage = this.server.components[index];
    const serve = async (kind, io, work) => {
      const request = { kind, index, offset: io?.offset };
      await this.queue(request);
      io?.gate();
      this.requests.push(request);
      const fault = this.faultFor(request);
      if (fault !== undefined) throw new ComponentError(fault, `component ${index} failed`);
      return work();
    };
    return {
      index,
      key: String(index),
      deviceId: Buffer.alloc(16, index),
      metric: this.metrics[index] ?? 0,
      open: () => serve('open', undefined, () => `device${index}`),
      read: (io, into) => serve('read', io, () => storage.read(io.offset, into)),
      write: (io, data) => serve('write', io, () => storage.write(io.offset, data)),
      flush: () => serve('flush', undefined, () => {}),
    };
  }
}

export const at = (offset, gate = () => {}) => ({ offset, gate });

export async function readFrom(layout, offset, length) {
  const into = Buffer.alloc(length, 0xee);
  await layout.read(at(offset), into);
  return into;
}
