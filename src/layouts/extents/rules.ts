import { DirectIoError } from '../../pnfs/driver.js';
import * as xdr from '../../xdr/index.js';

/** Refuses what the server sent unless `holds`. `otherwise` says what is wrong with it. */
export function demand(holds: boolean, otherwise: string): asserts holds {
  if (!holds) throw new DirectIoError('invalid', `the server's layout breaks the rules: ${otherwise}`);
}

export function decodeOrRefuse<T>(codec: xdr.Codec<T>, bytes: Buffer, what: string): T {
  try {
    return xdr.decode(codec, bytes);
  } catch (cause) {
    throw new DirectIoError('invalid', `the server's ${what} does not decode`, { cause });
  }
}
