export interface Measurable {
  readonly key: string;
  usedSpace(): Promise<bigint | undefined>;
}

/** How much space a layout's writes have taken up since its last LAYOUTCOMMIT (section 6.1). */
export class SpaceLedger {
  readonly #usedByKey = new Map<string, bigint | undefined>();
  readonly #writtenByKey = new Map<string, Measurable>();

  /** Notes what an object takes up before it is written. */
  async open(object: Measurable): Promise<void> {
    if (!this.#usedByKey.has(object.key)) this.#usedByKey.set(object.key, await object.usedSpace());
  }

  noteWritten(object: Measurable): void {
    this.#writtenByKey.set(object.key, object);
    // A later look would already count this write.
    if (!this.#usedByKey.has(object.key)) this.#usedByKey.set(object.key, undefined);
  }

  /** Undefined unless every object that was written could be measured, before and after. */
  async takeDelta(): Promise<bigint | undefined> {
    const written = [...this.#writtenByKey.values()];
    this.#writtenByKey.clear();
    const deltas = await Promise.all(
      written.map(async (object) => {
        const before = this.#usedByKey.get(object.key);
        const after = await object.usedSpace().catch(() => undefined);
        this.#usedByKey.set(object.key, after);
        return before === undefined || after === undefined ? undefined : after - before;
      }),
    );
    return deltas.reduce((sum, delta) => (sum === undefined || delta === undefined ? undefined : sum + delta), 0n);
  }
}
