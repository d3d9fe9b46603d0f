/** What must be done for one file that a dead daemon was writing, before any of its bytes move again. Other files go on. */
import type { Aftermath, Interruption, Neighbour } from '../handover/aftermath.js';
import type { RowOf } from '../handover/ledger.js';
import { ignore } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import type { Core } from './core.js';
import type { FileHost } from './host.js';
import { LateWrites } from './late-writes.js';
import { Mending, type Writer } from './mending.js';
import type { Router } from './router.js';

export interface Debtor {
  /** Counting unsafe writes. */
  readonly size: number;
  noteFailure(cause: unknown): void;
}

export class Arrears {
  readonly #unanswered: RowOf<'unanswered'>[] = [];
  readonly #neighbours: Neighbour[] = [];
  #settling: Promise<void> | undefined;

  constructor(
    private readonly core: Core,
    private readonly aftermath: Aftermath,
    private readonly host: FileHost,
    private readonly router: Router,
    private readonly writer: Writer,
    private readonly file: Debtor,
  ) {}

  get areSettled(): boolean {
    return this.#unanswered.length === 0 && this.#neighbours.length === 0;
  }

  add({ unanswered, neighbours }: Interruption): void {
    for (const row of unanswered) this.#unanswered.push(row);
    for (const neighbour of neighbours) this.#neighbours.push(neighbour);
  }

  /** After a failure, the next call tries again. */
  settle(): Promise<void> {
    this.#settling ??= this.#settle().finally(() => {
      this.#settling = undefined;
    });
    return this.#settling;
  }

  /** The writes have been dropped, and the file has an error to show for it. */
  async writeOff(): Promise<void> {
    await this.#settling?.catch(ignore);
    this.#dropUnanswered();
    this.#dropNeighbours();
  }

  /** A late write would tear its stripe again, and the MDS may repair what is reported. So mending comes last. */
  async #settle(): Promise<void> {
    const { core, host, writer } = this;
    await new LateWrites(core, this.aftermath, host, writer.right).end(this.#unanswered.map(({ value }) => value));
    this.#dropUnanswered();
    const doubtful = await new Mending(core, host, this.router, writer, this.file.size).mend(this.#neighbours);
    if (doubtful.length > 0) this.file.noteFailure(damageTo(doubtful));
    this.#dropNeighbours();
  }

  #dropUnanswered(): void {
    for (const row of this.#unanswered.splice(0)) row.remove();
  }

  #dropNeighbours(): void {
    for (const { row, slab } of this.#neighbours.splice(0)) {
      row.remove();
      slab.release();
    }
  }
}

function damageTo(neighbours: readonly Neighbour[]): ErrnoError {
  const ranges = neighbours.map(({ row }) => row.value);
  const start = Math.min(...ranges.map(({ offset }) => offset));
  const end = Math.max(...ranges.map(({ offset, length }) => offset + length));
  const cause =
    'the last daemon died while it wrote their stripe, and the file has been changed since, or no layout could be kept';
  return new ErrnoError('EIO', `bytes ${start} to ${end - 1} of a lost component may be wrong: ${cause}`);
}
