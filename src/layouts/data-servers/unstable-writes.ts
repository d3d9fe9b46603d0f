import { DirectIoError } from '../../pnfs/driver.js';
import { Mutex } from '../../support/async.js';

/** The writes that one COMMIT makes stable, known by their verifiers (RFC 5661, section 18.32.3). */
export class UnstableWrites {
  readonly #committing = new Mutex();
  #verifier: Buffer | undefined;
  /** For good: the writes are lost or in doubt, whatever a later COMMIT says. */
  #failure: unknown;

  constructor(
    private readonly holder: string,
    private readonly sendCommit: () => Promise<Buffer>,
  ) {}

  get isEmpty(): boolean {
    return this.#verifier === undefined && this.#committing.used === 0 && this.#failure === undefined;
  }

  /** Throws if the verifier shows that earlier writes are gone. */
  add(verifier: Buffer): void {
    this.#verifier ??= verifier;
    if (!verifier.equals(this.#verifier)) this.#failure ??= this.#lost();
    if (this.#failure !== undefined) throw this.#failure;
  }

  commit(): Promise<void> {
    return this.#committing.run(async () => {
      if (this.#failure !== undefined) throw this.#failure;
      const expected = this.#verifier;
      if (expected === undefined) return;
      this.#verifier = undefined;
      try {
        if (!expected.equals(await this.sendCommit())) throw this.#lost();
      } catch (error) {
        this.#failure = error;
        throw error;
      }
    });
  }

  #lost(): DirectIoError {
    return new DirectIoError('stale', `${this.holder} lost writes that were not yet committed`);
  }
}
