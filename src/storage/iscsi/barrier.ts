/**
 * Waits until a logical unit has ended every command that it took before now, on whichever connection.
 *
 * A new login should see to that (RFC 7143, section 6.3.5), but tgt lets a write that has reached its disk queue run on.
 * A command with the ORDERED attribute starts only when all older ones have ended (SAM-5, section 8.6.3).
 */
import { backoffMs, sleep } from '../../support/async.js';
import { openGate } from '../disk.js';
import { isReset, mayPass, Operation } from '../scsi/wire.js';
import type { Connection } from './connection.js';

/** Has no time limit, and fails only with the connection. Gives whether the unit reported a reset meanwhile. */
export async function outwaitOlderCommands(connection: Connection, lun: Buffer): Promise<boolean> {
  const command = { cdb: Buffer.of(Operation.testUnitReady, 0, 0, 0, 0, 0), isOrdered: true };
  let wasReset = false;
  for (let attempt = 0; ; attempt++) {
    const reply = await connection.execute(lun, command, openGate, Infinity);
    wasReset ||= isReset(reply);
    // Such an answer may have been given at the door, before the command took its place in the queue.
    if (!mayPass(reply)) return wasReset;
    if (attempt > 0) await sleep(backoffMs(attempt, 25, 1000));
  }
}
