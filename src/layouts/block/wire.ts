/** The block layout (RFC 5663, sections 2.2 and 2.3). */
import { KiB } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import { COMPOSITE_VOLUMES, MAX_VOLUMES } from '../extents/wire.js';

const MAX_SIGNATURE_COMPONENTS = 16;

/** A negative offset counts back from the end of the disk. */
const signatureComponent = xdr.struct({
  offset: xdr.convert(xdr.int64, Number, BigInt),
  contents: xdr.bytes(64 * KiB),
});

const volume = xdr.union({
  simple: [0, { signature: xdr.array(signatureComponent, MAX_SIGNATURE_COMPONENTS) }],
  ...COMPOSITE_VOLUMES,
});
export type BlockVolume = xdr.Infer<typeof volume>;

export const blockDeviceAddress = xdr.array(volume, MAX_VOLUMES);

/** Infinity says that there is no bound. */
export const blockHint = xdr.struct({ maximumIoSeconds: xdr.size64 });
