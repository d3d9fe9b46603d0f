/** What the MDS does alike for objects and for the early flex-files dialect: segments, lost components and repair. */
import type { FailedIo } from '../../layouts/striping/wire.js';
import { KiB, type Range, roundDown, WHOLE_FILE } from '../../support/range.js';
import type {
  FileStorage,
  GrantedSegment,
  HeldLayout,
  Iomode,
  LayoutRequest,
  ProviderHost,
  SandboxFile,
} from '../provider.js';
import type { Server } from '../server.js';
import { RaidFile } from './raid-file.js';
import { Seating, type Shape, upTo } from './seating.js';

export interface RaidOptions extends Partial<Shape> {
  /** How many devices to start, if `reshape` is to need more than the first shape does. */
  readonly devices?: number;
  /** Grant small segments, each of which lists only the components that it needs. */
  readonly partial?: boolean;
}

const DEFAULT_SHAPE: Shape = { pattern: 'raid5', stripeUnit: 64 * KiB, width: 5, groups: 1, groupDepth: 0, copies: 1 };

const seatingFor = (options: RaidOptions): Seating => new Seating({ ...DEFAULT_SHAPE, ...options });

export const devicesFor = (options: RaidOptions): number => options.devices ?? seatingFor(options).componentCount;

/** Component number N of every file lies on device number N. */
export interface RaidDevice {
  readonly id: Buffer;
  readonly server: Server;
  createComponent(file: SandboxFile): FileStorage;
  /** Makes useless every credential that has been given out for its component of the file. */
  fence(file: SandboxFile, component: FileStorage): void;
}

export interface Listed {
  readonly device: RaidDevice;
  readonly storage: FileStorage;
  readonly isMissing: boolean;
}

export interface RaidSegment extends Range {
  readonly shape: Shape;
  /** Of the components to list, which are neighbours. */
  readonly firstIndex: number;
  readonly listed: readonly Listed[];
  /** What the segment takes up in each of them. */
  readonly within: Range;
}

export class RaidCluster {
  #seating: Seating;
  isPartial: boolean;
  /** Components that stay missing even while their device answers. */
  readonly #condemned = new WeakSet<FileStorage>();

  constructor(
    private readonly host: ProviderHost,
    options: RaidOptions,
    private readonly devices: readonly RaidDevice[],
    /** The mirrors, not counting the first copy, that a file's `layout_hint` asks for. */
    private readonly mirrorsHinted: (file: SandboxFile) => number | undefined,
  ) {
    this.#seating = seatingFor(options);
    this.isPartial = options.partial ?? false;
  }

  /** A hint is followed if there are devices enough. */
  readonly createStorage = (file: SandboxFile): RaidFile => {
    const mirrors = this.mirrorsHinted(file);
    const { shape, componentCount } = this.#seating;
    const fits = mirrors !== undefined && (componentCount / shape.copies) * (mirrors + 1) <= this.devices.length;
    const seating = fits ? new Seating({ ...shape, copies: mirrors + 1 }) : this.#seating;
    const components = this.devices.slice(0, seating.componentCount).map((device) => device.createComponent(file));
    return new RaidFile(seating, components);
  };

  /** A layout that was never returned may have left any stripe torn (rfc5664bis, section 5.4). */
  readonly fence = ({ file, segments }: HeldLayout): void => {
    const raid = this.#raidOf(file);
    this.#revoke(file);
    if (segments.some(({ iomode }) => iomode === 'write'))
      raid.repair(upTo(raid.components.length).map((component) => ({ ...WHOLE_FILE, component })));
  };

  readonly controls = {
    /** For files that are first written from now on. What is left out is as by default. */
    reshape: (options: RaidOptions): void => {
      this.#seating = seatingFor(options);
      this.isPartial = options.partial ?? false;
      if (this.#seating.componentCount > this.devices.length) throw new Error('the shape needs more devices');
    },
    /** Wipes components, and marks them as missing in layouts until `rebuildComponents`. */
    loseComponents: async (path: string, indices: readonly number[]): Promise<void> => {
      const raid = await this.#recalled(path);
      for (const [index, component] of raid.components.entries()) {
        if (!indices.includes(index)) continue;
        raid.missing.add(index);
        this.#condemned.add(component);
        component.punch(WHOLE_FILE);
      }
    },
    rebuildComponents: async (path: string): Promise<void> => {
      const raid = await this.#recalled(path);
      for (const component of raid.components) this.#condemned.delete(component);
      this.#rebuild(raid);
    },
    /** Without a recall. */
    revokeCredentials: (path: string): void => this.#revoke(this.host.fileAt(path)),
    redundancy: (path: string) => {
      const raid = this.#raidOf(this.host.fileAt(path));
      return { missing: [...raid.missing].sort(), inconsistentRows: raid.inconsistentRows() };
    },
  };

  /** Components whose devices have come back are rebuilt first. */
  grant(
    { file }: HeldLayout,
    request: LayoutRequest,
    bodyFor: (file: SandboxFile, segment: RaidSegment, iomode: Iomode) => Buffer,
  ): GrantedSegment[] {
    const raid = this.#raidOf(file);
    if ([...file.layouts].every(({ segments }) => segments.length === 0)) this.#rebuild(raid);
    const { iomode } = request;
    return this.#segmentsFor(raid, request).map((segment) => ({
      start: segment.start,
      end: segment.end,
      iomode,
      body: bodyFor(file, segment, iomode),
    }));
  }

  #segmentsFor(raid: RaidFile, request: LayoutRequest): RaidSegment[] {
    const { seating, missing, components } = raid;
    const all = components.map((storage, index) => ({
      device: this.devices[index] as RaidDevice,
      storage,
      isMissing: missing.has(index),
    }));
    const { shape } = seating;
    if (!this.isPartial) return [{ ...WHOLE_FILE, shape, firstIndex: 0, listed: all, within: WHOLE_FILE }];
    const segments: RaidSegment[] = [];
    do {
      const { indices, ...part } = partAt(seating, segments.at(-1)?.end ?? request.start);
      const listed = all.filter((_, index) => indices.includes(index));
      segments.push({ ...part, shape, firstIndex: Math.min(...indices), listed });
    } while ((segments.at(-1) as Range).end < request.minEnd);
    return segments;
  }

  /** Acts on the error report of a LAYOUTRETURN (rfc5664bis, section 7; flex-files-02, section 6). */
  recover({ file }: HeldLayout, failures: readonly (FailedIo & { readonly deviceId: Buffer })[]): void {
    const raid = this.#raidOf(file);
    const reported = failures.map(({ deviceId, offset, length, isWrite, fault }) => {
      const component = this.devices.findIndex(({ id }) => id.equals(deviceId));
      if (component < 0) this.host.violation('an error report names a device that does not exist');
      this.host.report('error', { fileId: file.id, component, offset, length, isWrite, fault });
      return { component, start: offset, end: offset + length, isWrite };
    });
    const writes = reported.filter(({ isWrite }) => isWrite);
    if (writes.length > 0) {
      // One that got no answer may still be on its way.
      this.#revoke(file);
      raid.repair(writes);
    }
    for (const { component } of reported) {
      const isDown = component < raid.components.length && this.devices[component]?.server.isAnswering === false;
      if (isDown && raid.canSpare(component)) raid.missing.add(component);
    }
  }

  #raidOf(file: SandboxFile): RaidFile {
    if (!(file.storage instanceof RaidFile)) throw new Error('this layout must be the first of its file system');
    return file.storage;
  }

  async #recalled(path: string): Promise<RaidFile> {
    const file = this.host.fileAt(path);
    await this.host.recall(file);
    return this.#raidOf(file);
  }

  #revoke(file: SandboxFile): void {
    for (const [index, component] of this.#raidOf(file).components.entries())
      this.devices[index]?.fence(file, component);
  }

  #rebuild(raid: RaidFile): void {
    for (const [index, component] of raid.components.entries()) {
      const isBack = this.devices[index]?.server.isAnswering && !this.#condemned.has(component);
      if (raid.missing.has(index) && isBack) raid.rebuild(index);
    }
  }
}

/** The smallest segment at an offset: a group's turn, or else a parity stripe, or else one unit. */
function partAt(seating: Seating, offset: number): Range & { indices: number[]; within: Range } {
  const { stripeUnit, groupDepth } = seating.shape;
  const isOneUnit = groupDepth === 0 && seating.parityUnits === 0;
  const rows = groupDepth || 1;
  const size = isOneUnit ? stripeUnit : rows * seating.dataUnits * stripeUnit;
  const start = roundDown(offset, size);
  const row = seating.rowAt(start);
  const seats = isOneUnit ? row.seats.slice((start - row.start) / stripeUnit).slice(0, 1) : row.seats;
  const first = seats[0]?.offset ?? 0;
  const indices = seats.flatMap(({ components }) => components);
  return { start, end: start + size, indices, within: { start: first, end: first + rows * stripeUnit } };
}
