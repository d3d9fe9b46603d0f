/** Files that the server writes once, and no client ever. One that changes was hit by a write meant for another. */
import { MiB, sha256 } from '../data-checks.js';

const SIZE = 2 * MiB;
const MOST_KEPT = 3;

export class Bystanders {
  #kept = [];
  #made = 0;

  constructor(sandbox, random) {
    Object.assign(this, { sandbox, random });
  }

  /** The new one gets whichever blocks the server has just freed. */
  async add() {
    const [name, bytes] = [`bystander${this.#made++}`, this.random.bytes(SIZE)];
    await this.sandbox.writeFile(name, bytes);
    this.#kept.push({ name, hash: sha256(bytes) });
    if (this.#kept.length <= MOST_KEPT) return;
    await this.check();
    // The first stays for the whole run.
    await this.sandbox.remove(this.#kept.splice(1, 1)[0].name);
  }

  async check() {
    for (const { name, hash } of this.#kept) {
      if ((await this.sandbox.sha256(name)) !== hash) throw new Error(`${name} has changed, though nobody writes it`);
    }
  }
}
