/**
 * The number that each client id's next CREATE_SESSION must bear. A server tells it only while the client id is
 * unconfirmed (RFC 5661, section 18.35.3), so it has to outlast the client that learnt it, and the daemon too.
 */
import type { Ledger, RowOf } from '../handover/ledger.js';
import type { RecordOf } from '../handover/records.js';

type Entry = RecordOf<'sessionNumbers'>;
export type SessionNumber = Pick<Entry, 'next' | 'isSent'>;
type ClientId = Pick<Entry, 'serverOwner' | 'clientId'>;

/** Beyond it, the one that has been unused for longest is forgotten. */
const MAX_CLIENT_IDS = 1024;

const keyOf = ({ serverOwner, clientId }: ClientId): string => `${serverOwner.toString('hex')}/${clientId}`;

const numbersByIdentity = new WeakMap<object, SessionNumbers>();

export class SessionNumbers {
  readonly #entriesByKey = new Map<string, { number: SessionNumber; row: RowOf<'sessionNumbers'> | undefined }>();

  private constructor(private readonly ledger: Ledger | undefined) {
    for (const row of ledger?.sessionNumbers.takeInherited() ?? []) {
      const { next, isSent, ...id } = row.value;
      this.#entriesByKey.set(keyOf(id), { number: { next, isSent }, row });
    }
  }

  /** The clients of a metadata server and of its data servers have one identity, and may be given one client id. */
  static of(identity: object, ledger: Ledger | undefined): SessionNumbers {
    const numbers = numbersByIdentity.get(identity) ?? new SessionNumbers(ledger);
    numbersByIdentity.set(identity, numbers);
    return numbers;
  }

  get(id: ClientId): SessionNumber | undefined {
    return this.#entriesByKey.get(keyOf(id))?.number;
  }

  set({ serverOwner, clientId }: ClientId, number: SessionNumber | undefined): void {
    const key = keyOf({ serverOwner, clientId });
    const earlier = this.#entriesByKey.get(key)?.row;
    this.#entriesByKey.delete(key);
    if (number === undefined) return void earlier?.remove();
    const row = this.ledger?.sessionNumbers.put(earlier, { serverOwner, clientId, ...number });
    this.#entriesByKey.set(key, { number, row });
    for (const [oldest, { row }] of this.#entriesByKey) {
      if (this.#entriesByKey.size <= MAX_CLIENT_IDS) break;
      row?.remove();
      this.#entriesByKey.delete(oldest);
    }
  }
}
