/**
 * The memory that a mount's daemons share, one after the other: a memfd, which the keeper holds.
 *
 * It is a header and then blocks, each cut into units of one size. Blocks are only ever added, and the header lists
 * them. A process can die between any two stores, so whatever makes a change count is one aligned store, made last.
 */
import { ftruncateSync } from 'node:fs';
import type { HandoverHelper } from '../native/handover.js';
import { nativeHelper } from '../native/helper.js';
import { ErrnoError } from '../support/errors.js';
import { MiB, roundUp } from '../support/range.js';

/** Raise it once in a release that stores anything new, so that no older daemon takes up state that it would misread. */
export const STATE_VERSION = 2;

/** State of the version before is this one's without the newer records. */
export const TAKEN_VERSIONS: readonly number[] = [STATE_VERSION - 1, STATE_VERSION];

export enum Use {
  records = 1,
  /** Written bytes. */
  data = 2,
  /** Room for one request of the kernel's. */
  inbox = 3,
}

export interface Block {
  readonly index: number;
  readonly use: Use;
  readonly unitSize: number;
  readonly bytes: Buffer;
  readonly words: Uint32Array;
  readonly numbers: Float64Array;
  readonly view: DataView;
}

const MAGIC = 0x73666e70;
/** A huge page. The gaps take no memory. */
const ALIGNMENT = 2 * MiB;
const HEADER_SIZE = ALIGNMENT;
/** Indices of words. */
const Header = { magic: 0, version: 1, generation: 2, blockCount: 3, blocks: 16 } as const;
/** The index of a number. */
const LAST_ID = 2;
const WORDS_PER_BLOCK = 3;
const MAX_BLOCKS = 16_384;
const LARGEST_SIZE = HEADER_SIZE + MAX_BLOCKS * 18 * MiB;

export class Arena {
  readonly blocks: Block[] = [];
  readonly helper = nativeHelper<HandoverHelper>() as HandoverHelper;
  readonly #header: Uint32Array;
  readonly #counters: Float64Array;
  #size = HEADER_SIZE;

  private constructor(readonly fd: number) {
    const header = this.helper.mapSharedMemory(fd, 0, HEADER_SIZE);
    this.#header = new Uint32Array(header);
    this.#counters = new Float64Array(header);
  }

  /** Only with the native helper. */
  static create(): Arena {
    const fd = (nativeHelper<HandoverHelper>() as HandoverHelper).createSharedMemory();
    // `ulimit -f` applies to it. That must show now, and not when there is a request to record.
    ftruncateSync(fd, LARGEST_SIZE);
    ftruncateSync(fd, HEADER_SIZE);
    const arena = new Arena(fd);
    arena.#header.set([MAGIC, STATE_VERSION]);
    // Above the numbers that were given out before the mount had an arena.
    arena.#counters[LAST_ID] = 2 ** 16;
    return arena;
  }

  /** Takes over from a process that is dead. */
  static inherit(fd: number): Arena {
    const arena = new Arena(fd);
    const header = arena.#header;
    const version = header[Header.magic] === MAGIC ? header[Header.version] : 'unknown';
    if (!TAKEN_VERSIONS.includes(Number(version)))
      throw new Error(
        `the mount's state is of version ${version}, and this program takes ${TAKEN_VERSIONS.join(' or ')}`,
      );
    header[Header.version] = STATE_VERSION;
    header[Header.generation] = arena.generation + 1;
    for (let index = 0; index < (header[Header.blockCount] as number); index++) {
      const [use = 0, unitSize = 0, units = 0] = header.subarray(Header.blocks + index * WORDS_PER_BLOCK);
      arena.#map(use, unitSize, units);
    }
    return arena;
  }

  /** How many daemons have had it before this one. */
  get generation(): number {
    return this.#header[Header.generation] as number;
  }

  /** A number that no daemon of the mount has had before, and greater than all that they have had. */
  nextId(): number {
    const id = (this.#counters[LAST_ID] as number) + 1;
    this.#counters[LAST_ID] = id;
    return id;
  }

  /** The new block holds zeros, and takes memory only where it is touched. */
  grow(use: Use, unitSize: number, units: number): Block {
    if (this.blocks.length === MAX_BLOCKS) throw new ErrnoError('ENOMEM', "the mount's shared state is full");
    ftruncateSync(this.fd, this.#size + roundUp(unitSize * units, ALIGNMENT));
    const block = this.#map(use, unitSize, units);
    this.#header.set([use, unitSize, units], Header.blocks + block.index * WORDS_PER_BLOCK);
    this.#header[Header.blockCount] = this.blocks.length;
    return block;
  }

  #map(use: Use, unitSize: number, units: number): Block {
    const memory = this.helper.mapSharedMemory(this.fd, this.#size, unitSize * units);
    this.#size += roundUp(memory.byteLength, ALIGNMENT);
    const views = { bytes: Buffer.from(memory), words: new Uint32Array(memory), numbers: new Float64Array(memory) };
    const block = { index: this.blocks.length, use, unitSize, view: new DataView(memory), ...views };
    this.blocks.push(block);
    return block;
  }
}
