/**
 * Finds out whether two portals lead to one target, by its behaviour: a login there ends the session of the same ISID
 * that was made here (RFC 7143, section 6.3.5). A copy of the target knows nothing of that session.
 */
import { ignore } from '../../support/async.js';
import type { TargetAddress } from './address.js';
import { LinkLost } from './channel.js';
import { type Identity, logIn } from './login.js';
import { Flag, IMMEDIATE, makeHeader, NO_TAG, Opcode } from './wire/pdu.js';

/** `identity` must have an ISID that no session in use has. */
export async function endsSessionsOf(
  here: TargetAddress,
  there: TargetAddress,
  identity: Identity,
  signal: AbortSignal,
): Promise<boolean> {
  const { channel } = await logIn(here, here.targetName, identity, signal);
  const end = (): void => channel.end('the comparison is over');
  signal.addEventListener('abort', end);
  const ping = () =>
    channel.exchange(makeHeader(IMMEDIATE | Opcode.nopOut, Flag.final, { taskTag: 1, transferTag: NO_TAG }));
  try {
    await ping();
    const second = await logIn(there, there.targetName, identity, signal);
    const failure = await ping().then(ignore, (error: unknown) => error);
    second.channel.end('the comparison is over');
    return failure instanceof LinkLost && failure.isByTarget;
  } finally {
    signal.removeEventListener('abort', end);
    end();
  }
}
