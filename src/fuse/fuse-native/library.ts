/** The fuse-native package, with the faults of its version 2.2.6 worked round. */
import { createRequire } from 'node:module';
import { messageOf, UserError } from '../../support/errors.js';

export type Callback = (result: number, ...values: unknown[]) => void;

/** Each takes the arguments of its Operation, and then a Callback. */
export type Callbacks = Readonly<Record<string, (...args: unknown[]) => void>>;

type Handler = (call: Buffer, opcode: number, ...args: unknown[]) => void;

export interface Session {
  mount(done: (error: Error | null) => void): void;
  /** Only lets the event loop end. */
  unmount(done: () => void): void;
}

declare class Fuse implements Session {
  static unmount: (mountPoint: string, done: (error: null) => void) => void;
  constructor(mountPoint: string, callbacks: Callbacks, options: { timeout: false });
  protected readonly _handlers: Handler[];
  mount(done: (error: Error | null) => void): void;
  unmount(done: () => void): void;
}

const UTIMENS_OPCODE = 12;

/** In the binding's record of a call (fuse_thread_locals_t) on a 64-bit machine. The mtime follows it. */
const ATIME_OFFSET = 104;

let library: typeof Fuse | undefined;

export function loadLibrary(): typeof Fuse {
  try {
    library ??= createRequire(import.meta.url)('fuse-native') as typeof Fuse;
    return library;
  } catch (error) {
    throw new UserError(
      `fuse-native cannot be loaded (${messageOf(error).split('\n')[0]}).`,
      'Install the optional package fuse-native, or leave out frontend=fuse-native.',
    );
  }
}

/** The binding passes the atime twice, but its record of the call holds both times. */
function withTrueMtime(handler: Handler): Handler {
  return (call, opcode, path, low, high) => {
    const isKnownRecord = call.readUInt32LE(ATIME_OFFSET) === low && call.readUInt32LE(ATIME_OFFSET + 4) === high;
    const halves = (at: number): number[] => [call.readUInt32LE(at), call.readInt32LE(at + 4)];
    const times = isKnownRecord ? [...halves(ATIME_OFFSET), ...halves(ATIME_OFFSET + 8)] : [low, high, low, high];
    handler(call, opcode, path, ...times);
  };
}

export function createSession(mountPoint: string, callbacks: Callbacks, optionString: string): Session {
  const Base = loadLibrary();
  // Its own would hand the path to a shell.
  Base.unmount = (_, done) => done(null);

  class Mended extends Base {
    constructor() {
      // Its time limit would fail a call that a hard mount must wait for.
      super(mountPoint, callbacks, { timeout: false });
      this._handlers[UTIMENS_OPCODE] = withTrueMtime(this._handlers[UTIMENS_OPCODE] as Handler);
    }

    /** Its own knows few options, and escapes none. */
    _fuseOptions(): string {
      return `-o${optionString}`;
    }

    /** Its own calls `getattr`, by a path that another client may have removed. */
    _op_fgetattr(signal: Callback, path: string, file: number): void {
      const { _op_getattr } = Base.prototype as unknown as Callbacks;
      const getattr = (_: string, done: Callback): void => callbacks.fgetattr?.(path, file, done);
      _op_getattr?.call({ ops: { getattr } }, signal, path);
    }

    /** Its own, like that for listxattr, has libfuse read past the end of a buffer that is too small. */
    _op_getxattr(signal: Callback, path: string, name: string, room: Buffer): void {
      callbacks.getxattr?.(path, name, room, (result: number) => signal(result, room.buffer));
    }

    _op_listxattr(signal: Callback, path: string, room: Buffer): void {
      callbacks.listxattr?.(path, room, (result: number) => signal(result, room.buffer));
    }
  }
  return new Mended();
}
