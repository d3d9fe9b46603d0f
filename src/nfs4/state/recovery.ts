/** Getting state back after the server has lost or revoked it (RFC 5661, sections 8.4 and 8.5). */
import { ignore, Semaphore } from '../../support/async.js';
import { messageOf } from '../../support/errors.js';
import { op } from '../wire/compound.js';
import { Status } from '../wire/status.js';
import type { Stateid } from '../wire/types.js';
import { isSameState, type StateContext } from './context.js';
import type { FileLocks } from './file-locks.js';
import type { OpenState } from './open-state.js';

/** All that the server holds for us on one file. */
interface HeldFile {
  readonly opens: ReadonlySet<OpenState>;
  readonly locks: FileLocks;
  readonly delegationStateid: Stateid | undefined;
  forgetDelegation(): void;
}

const RECLAIMS_AT_ONCE = 16;
const TESTS_PER_CALL = 128;

/** An open that cannot be reclaimed is made afresh at its next use. A lock that cannot is lost. */
export async function reclaim({ client, log }: StateContext, files: readonly HeldFile[]): Promise<void> {
  const { epoch } = client;
  const failed = (error: unknown): void => log.debug({ reason: messageOf(error) }, 'a reclaim was refused');
  const claim = { kind: 'previous', delegation: 'none' } as const;

  async function reclaimFile(file: HeldFile): Promise<void> {
    for (const open of [...file.opens]) {
      if (epoch === client.epoch && open.neededAccess !== 0 && open.loss === undefined)
        await open.send(open.neededAccess, claim, [], { lane: 'recovery' }).catch(failed);
    }
    for (const owner of file.locks.owners) if (epoch === client.epoch) await owner.reclaim().catch(failed);
  }

  const turns = new Semaphore(RECLAIMS_AT_ONCE);
  const lockedFirst = files.toSorted((a, b) => b.locks.owners.length - a.locks.owners.length);
  await Promise.all(lockedFirst.map((file) => turns.run(() => reclaimFile(file))));
}

interface Suspect {
  readonly stateid: Stateid;
  /** Does nothing if the stateid has been replaced or given back meanwhile. */
  bury(): void;
}

/** Locks come before their opens, which a server frees only once they have no locks. */
function suspectsOf(file: HeldFile): Suspect[] {
  const suspect = (current: () => Stateid | undefined, bury: () => void): Suspect[] => {
    const stateid = current();
    return stateid ? [{ stateid, bury: () => isSameState(current(), stateid) && bury() }] : [];
  };
  return [
    ...file.locks.owners.flatMap((owner) =>
      suspect(
        () => owner.stateid,
        () => owner.lose(),
      ),
    ),
    ...[...file.opens].flatMap((open) =>
      suspect(
        () => open.stateid,
        () => open.forget(),
      ),
    ),
    ...suspect(
      () => file.delegationStateid,
      () => file.forgetDelegation(),
    ),
  ];
}

/** Gives each suspect with the status of its stateid, one call's worth at a time (RFC 5661, section 18.48). */
export async function* testStateids<Suspect extends { readonly stateid: Stateid }>(
  client: StateContext['client'],
  suspects: readonly Suspect[],
): AsyncGenerator<{ suspect: Suspect; status: number }[]> {
  for (let start = 0; start < suspects.length; start += TESTS_PER_CALL) {
    const batch = suspects.slice(start, start + TESTS_PER_CALL);
    const [statuses] = await client.call([op.testStateids(batch.map(({ stateid }) => stateid))]);
    yield batch.map((suspect, index) => ({ suspect, status: statuses[index] ?? Status.OK }));
  }
}

export const isAlive = (status: number): boolean => status === Status.OK || status === Status.OLD_STATEID;

/** Asks the server which stateids of these files it still honours, and forgets and frees the others. */
export async function audit({ client }: StateContext, files: readonly HeldFile[]): Promise<void> {
  const { epoch } = client;
  for await (const batch of testStateids(client, files.flatMap(suspectsOf))) {
    if (epoch !== client.epoch) return;
    const dead = batch.filter(({ status }) => !isAlive(status)).map(({ suspect }) => suspect);
    // Freed first: an OPEN by the same owner could otherwise be answered with the dead stateid.
    for (const { stateid } of dead) await client.call([op.freeStateid(stateid)], { sameEpoch: true }).catch(ignore);
    for (const suspect of dead) suspect.bury();
  }
}
