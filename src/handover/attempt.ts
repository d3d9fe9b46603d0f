/** One daemon's work on one request of the kernel's. What it notes here reaches the daemon that takes the request up. */
import type { Ledger, RowOf } from './ledger.js';
import type { RecordOf } from './records.js';

export type Progress = RecordOf<'progress'>;

export type Created = Extract<Progress, { kind: 'created' | 'createdEmpty' }>;

export const isCreated = (progress: Progress | undefined): progress is Created =>
  progress?.kind === 'created' || progress?.kind === 'createdEmpty';

/** As the second mark of a request that has no data, it stands for the progress `done`, and overrules any other. */
export const DONE = -1;

export class Attempt {
  onEnd: (() => void) | undefined;
  /** Stands for how the file was before the request's change to its bytes, or 0. It is kept with the next `note`. */
  witness: number;
  /** The kind of progress that this daemon found. A change that was `sent` is settled only once its server answers. */
  #found: Progress['kind'] | 'none' | undefined;

  constructor(
    private readonly ledger: Ledger,
    /** The kernel's, which it never gives to another request. */
    readonly id: number,
    readonly request: RowOf<'requests'>,
    /** An earlier daemon had the request. */
    readonly isRepeat = false,
    private row?: RowOf<'progress'>,
  ) {
    this.witness = row?.isRemoved === false ? row.secondMark : 0;
  }

  /** An earlier daemon sent its change, and nobody can tell whether the server made it. */
  get isInDoubt(): boolean {
    return this.#asFound() === 'doubtful';
  }

  /** An earlier daemon has made its change, or may have. */
  get mayBeDone(): boolean {
    return this.#asFound() !== 'none';
  }

  /** How far earlier daemons got. Ask before noting anything. */
  get progress(): Progress | undefined {
    return this.isRepeat && this.row?.isRemoved === false ? this.row.value : undefined;
  }

  /** With nothing, the next daemon starts afresh. */
  note(progress: Progress | undefined): void {
    this.#asFound();
    const { request } = this;
    if (request.isRemoved) return void this.row?.remove();
    // Nearly every change ends so, and one store costs less than a record.
    const isPlainlyDone = progress?.kind === 'done' && !this.isRepeat && this.witness === 0 && request.secondMark <= 0;
    if (isPlainlyDone) request.secondMark = DONE;
    if (isPlainlyDone || progress === undefined) this.row?.remove();
    else {
      this.row = this.ledger.progress.put(this.row, progress, this.id);
      this.row.secondMark = this.witness;
    }
    if (!isPlainlyDone && request.secondMark === DONE) request.secondMark = 0;
  }

  /** The request has been answered, and its work has ended. */
  end(): void {
    this.request.remove();
    this.row?.remove();
    this.onEnd?.();
  }

  #asFound(): Progress['kind'] | 'none' {
    this.#found ??= this.progress?.kind ?? 'none';
    return this.#found;
  }
}
