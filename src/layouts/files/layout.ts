import type { DirectIo, Layout, LayoutFile, LayoutUpdate, Placement, Segment } from '../../pnfs/driver.js';
import { WHOLE_FILE } from '../../support/range.js';
import { DataFile } from '../data-servers/data-file.js';
import type { DataServer } from '../data-servers/data-server.js';
import { decodeBody } from '../data-servers/errors.js';
import { Failures, rangeOf } from '../data-servers/failures.js';
import { inParallel, type StripePattern } from '../data-servers/pieces.js';
import { type HeldSegment, Segments, stripePiecesIn } from '../data-servers/segments.js';
import { UnstableWrites } from '../data-servers/unstable-writes.js';
import type { FilesDevice } from './device.js';
import { fileHandlesOf, patternOf } from './placement.js';
import * as wire from './wire.js';

interface FilesSegment extends HeldSegment {
  readonly pattern: StripePattern;
  readonly stripes: readonly DataFile[];
}

/** One file's files layout (RFC 5661, section 13). */
export class FilesLayout implements Layout {
  readonly prefersFreshLayout = false;
  readonly #segments = new Segments<FilesSegment>();
  readonly #dataFilesByName = new Map<string, DataFile>();
  readonly #failures: Failures;
  /** Section 13.7: one verifier for all the data servers. */
  readonly #committedThroughMds: UnstableWrites;
  #needsLayoutCommit = false;

  constructor(
    private readonly file: LayoutFile<FilesDevice>,
    private readonly onWriteFailed: (server: DataServer) => void,
  ) {
    this.#failures = new Failures(file);
    this.#committedThroughMds = new UnstableWrites('a data server', () => file.commitThroughMds());
  }

  async add({ start, end, iomode, body }: Segment): Promise<void> {
    const layout = decodeBody(wire.layout, body, 'files layout');
    const device = await this.file.device(layout.deviceId);
    const pattern = patternOf(layout, device, start);
    const fileHandles = fileHandlesOf(layout, device, this.file.fileHandle);
    const stripes = device.stripes.map(({ server }, index) =>
      this.#dataFile(layout, server, fileHandles[index] as Buffer),
    );
    const segment = { start, end, iomode, pattern, stripes };
    await this.#failures.reachAny(stripes, segment);
    this.#segments.add(segment);
  }

  read(io: DirectIo, into: Buffer): Promise<void> {
    return this.#transfer('read', io, into);
  }

  async write(io: DirectIo, data: Buffer): Promise<void> {
    await this.#transfer('write', io, data);
    this.#needsLayoutCommit = true;
  }

  async commit(): Promise<readonly LayoutUpdate[]> {
    const needsLayoutCommit = this.#needsLayoutCommit;
    this.#needsLayoutCommit = false;
    const unstable = [...this.#dataFilesByName.values()].filter(({ unstableWrites }) => !unstableWrites.isEmpty);
    const oneForEachCommit = new Map(unstable.map((file) => [file.unstableWrites, file])).values();
    await inParallel(oneForEachCommit, (file) =>
      this.#failures.watch(file.options.deviceId, 'commit', WHOLE_FILE, file.commit()),
    );
    return needsLayoutCommit ? [{ body: Buffer.alloc(0) }] : [];
  }

  /** The body is empty: the return itself makes the data servers refuse what is still on its way (section 13.11). */
  async finish(): Promise<Buffer> {
    await this.#failures.finish();
    return Buffer.alloc(0);
  }

  describe(): Placement[] {
    return this.#segments.spans('any').map(({ start, end, segment: { pattern, stripes } }) => {
      const fromFirst = [...stripes.slice(pattern.first), ...stripes.slice(0, pattern.first)];
      return {
        start,
        end,
        kind: pattern.isDense ? 'dense stripes' : 'sparse stripes',
        stripeUnit: pattern.unit,
        mirrors: [fromFirst.map(({ server }) => ({ device: server.name }))],
      };
    });
  }

  #dataFile({ deviceId, striping }: wire.WireLayout, server: DataServer, fileHandle: Buffer): DataFile {
    const { commitsThroughMds } = striping;
    const name = `${deviceId.toString('hex')} ${server.name} ${fileHandle.toString('hex')} ${commitsThroughMds}`;
    const unstableWrites = commitsThroughMds ? this.#committedThroughMds : undefined;
    const file =
      this.#dataFilesByName.get(name) ??
      new DataFile(server, { deviceId, fileHandle, unstableWrites, limits: this.file.ioLimits });
    this.#dataFilesByName.set(name, file);
    return file;
  }

  async #transfer(direction: 'read' | 'write', io: DirectIo, bytes: Buffer): Promise<void> {
    const { offset, right, gate, isStable } = io;
    const parts = this.#segments.parts(direction === 'read' ? 'any' : 'write', offset, bytes);
    await inParallel(stripePiecesIn(parts), async ({ segment, piece }) => {
      const file = segment.stripes[piece.stripe] as DataFile;
      try {
        // The user's own credential and stateid, as at the MDS (section 13.9.1).
        await file[direction](
          { credential: right.credential, stateid: right.stateid, gate, isStable },
          piece.dataOffset,
          piece.bytes,
        );
      } catch (error) {
        if (direction === 'write') this.onWriteFailed(file.server);
        this.#failures.note(file.options.deviceId, direction, rangeOf(piece), error);
        throw error;
      }
    });
  }
}
