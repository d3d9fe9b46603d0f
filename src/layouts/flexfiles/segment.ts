import { DirectIoError, type LayoutFile, type Segment } from '../../pnfs/driver.js';
import { credentialOf, type OwnerNames } from '../data-servers/credential.js';
import { DataServerError, decodeBody, invalid, statusOf, UnusableDevice } from '../data-servers/errors.js';
import { inParallel, type StripePattern } from '../data-servers/pieces.js';
import type { HeldSegment } from '../data-servers/segments.js';
import { Copy } from './copy.js';
import type { FlexDevice } from './device.js';
import * as wire from './wire.js';

/** The copies of one stripe. */
export interface Stripe {
  /** In the order of the layout. */
  readonly copies: readonly Copy[];
  readonly mostEfficientFirst: readonly Copy[];
  /** With WRITE_ONE_MIRROR: the one that takes every write, so that writes keep their order. */
  soleWritten?: Copy;
}

export interface FlexSegment extends HeldSegment, Pick<wire.WireLayout, 'flags' | 'statisticsSeconds'> {
  readonly pattern: StripePattern;
  readonly stripes: readonly Stripe[];
  readonly mirrorCount: number;
}

/** Turns the segments of one layout into copies. Segments that name a data file alike share it, and its COMMIT. */
export class SegmentReader {
  readonly #copiesByIdentity = new Map<string, Copy>();

  constructor(
    private readonly file: LayoutFile<FlexDevice>,
    private readonly names: OwnerNames | undefined,
  ) {}

  get copies(): Copy[] {
    return [...this.#copiesByIdentity.values()];
  }

  async read({ start, end, iomode, body }: Segment): Promise<FlexSegment> {
    const layout = decodeBody(wire.layout, body, 'flex-files layout');
    const { mirrors, flags, statisticsSeconds } = layout;
    const pattern = patternOf(layout);
    await inParallel(mirrors.flat(), (described) => this.#open(described));

    const copyOf = (described: wire.WireDataFile): Copy => this.#copiesByIdentity.get(identityOf(described)) as Copy;
    const stripes = Array.from({ length: pattern.count }, (_, index) => {
      const described = mirrors.map((mirror) => mirror[index] as wire.WireDataFile);
      const copies = described.map(copyOf);
      return { copies, mostEfficientFirst: described.sort((a, b) => b.efficiency - a.efficiency).map(copyOf) };
    });
    return { start, end, iomode, flags, statisticsSeconds, pattern, stripes, mirrorCount: mirrors.length };
  }

  async #open(described: wire.WireDataFile): Promise<void> {
    const device = await this.file.device(described.deviceId).catch(unknownDevice);
    const isLoose = !(device.use instanceof DataServerError || device.use.isTightlyCoupled);
    const owners = { owner: described.user, group: described.group };
    const owner = isLoose ? await credentialOf(owners, this.names) : undefined;
    const identity = identityOf(described);
    if (!this.#copiesByIdentity.has(identity))
      this.#copiesByIdentity.set(identity, new Copy(described, device, owner, this.file));
  }
}

/** A device that the MDS cannot describe costs one mirror, not the layout. */
function unknownDevice(error: unknown): Pick<FlexDevice, 'use'> {
  if (!(error instanceof DirectIoError) || error.code === 'invalid') throw error;
  return { use: new UnusableDevice(statusOf(error.cause), error.message, { fault: error.code, cause: error }) };
}

function identityOf({ deviceId, fileHandles, stateid, user, group }: wire.WireDataFile): string {
  return JSON.stringify([[deviceId, stateid.other, ...fileHandles].map((bytes) => bytes.toString('hex')), user, group]);
}

/** RFC 8435, sections 5.1 and 6. */
function patternOf({ mirrors, stripeUnit: unit }: wire.WireLayout): StripePattern {
  const count = mirrors[0]?.length;
  if (count === undefined) throw invalid('a flex-files layout has no mirrors');
  if (count === 0) throw invalid('a flex-files layout has a mirror with no data servers');
  if (mirrors.some(({ length }) => length !== count))
    throw invalid('the mirrors of a flex-files layout differ in width');
  if (count > 1 && unit === 0) throw invalid('a flex-files layout has several stripes and a stripe unit of zero');
  return { unit: Math.min(unit, Number.MAX_SAFE_INTEGER), count, first: 0, origin: 0, isDense: false };
}
