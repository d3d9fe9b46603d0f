/** What the engine needs of an object on an OSD, or of a file on a data server. */
import type { DirectIo } from '../../pnfs/driver.js';
import type { ComponentFault } from './wire.js';

/** Any other error from a component counts as `io`. */
export class ComponentError extends Error {
  constructor(
    readonly code: ComponentFault,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export interface Component {
  /** The same in every segment that names this object. */
  readonly key: string;
  readonly deviceId: Buffer;
  /** Reads go to the mirror with the lowest. */
  readonly metric: number;
  /** Opens the device ahead of the first I/O, and gives its name. */
  open(): Promise<string>;
  /** Fills all of `into`, with zeros past the component's end. */
  read(io: DirectIo, into: Buffer): Promise<void>;
  write(io: DirectIo, data: Buffer): Promise<void>;
  /** Makes stable the writes that have finished, or fails if any may have been lost. */
  flush(): Promise<void>;
}
