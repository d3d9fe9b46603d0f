/** The server's end of the back channel (RFC 5661, sections 2.10.3 and 20). */
import { CALLBACK_COMPOUND, type Callbacks, callback, callbackHeader } from '../../nfs4/wire/callback-operations.js';
import { decodeReply, encodeRequests } from '../../nfs4/wire/compound.js';
import type { ArgsOf, Request } from '../../nfs4/wire/operation.js';
import type { StatusName } from '../../nfs4/wire/status.js';
import { sleep, within } from '../../support/async.js';
import type { Client, Session } from './clients.js';
import type { Context } from './context.js';

const RETRY_MS = 20;
const ROOT = { uid: 0, gid: 0, groups: [] };

export type Referring = ArgsOf<Callbacks['sequence']>['referring'];

/** Names the running call, so that a callback which overtakes its reply can be told from one that is wrong. */
export function referringTo({ turn }: Context): Referring {
  if (turn === undefined) return [];
  return [{ sessionId: turn.session.id, calls: [{ sequenceId: turn.slot.sequenceId, slot: turn.slot.index }] }];
}

interface CallbackOptions {
  readonly referring?: Referring;
  readonly isWanted?: () => boolean;
  /** Gives DELAY, after the usual pause, instead of trying again. */
  readonly stopsAtDelay?: boolean;
  /** Gets the result of a callback that has one. */
  readonly onResult?: (result: unknown) => void;
}

/** Gives the client's answer. Tries again after DELAY or a lost connection, while `isWanted` and for `limitMs`. */
export async function callBack(
  client: Client,
  request: Request,
  limitMs: number,
  { referring = [], isWanted = () => true, stopsAtDelay = false, onResult }: CallbackOptions = {},
): Promise<StatusName> {
  const deadline = performance.now() + limitMs;
  const timedOut = (): Error => new Error('no answer');
  let status: StatusName = 'CB_PATH_DOWN';
  while (performance.now() < deadline && isWanted()) {
    const attempt = client.callbackTurn.run(() => send(client.callbackSession, request, referring, onResult));
    status = await within(deadline - performance.now(), attempt, timedOut).catch(() => 'CB_PATH_DOWN' as const);
    if (status !== 'DELAY' && status !== 'CB_PATH_DOWN') break;
    await sleep(RETRY_MS);
    if (status === 'DELAY' && stopsAtDelay) break;
  }
  return status;
}

async function send(
  session: Session | undefined,
  request: Request,
  referring: Referring,
  onResult: CallbackOptions['onResult'],
): Promise<StatusName> {
  if (session?.backChannel === undefined) return 'CB_PATH_DOWN';
  const { id: sessionId, callbackSequenceId: sequenceId, minorVersion } = session;
  const requests = [
    callback.sequence({ sessionId, sequenceId, slot: 0, highestSlot: 0, cacheReply: false, referring }),
    request,
  ];
  const { status, results } = await session.backChannel.call({
    procedure: { ...CALLBACK_COMPOUND, program: session.callbackProgram },
    credential: ROOT,
    encode(writer) {
      callbackHeader.encode(writer, { tag: Buffer.alloc(0), minorVersion, unusedIdent: 0, count: requests.length });
      encodeRequests(writer, requests);
    },
    decode: (reader) => decodeReply(reader, requests),
  });
  if (results.length > 0 || status === 'RETRY_UNCACHED_REP') session.callbackSequenceId++;
  if (status === 'OK') onResult?.(results[1]);
  // BADSESSION: the callback has overtaken the reply to CREATE_SESSION.
  return status === 'RETRY_UNCACHED_REP' || status === 'BADSESSION' ? 'DELAY' : status;
}
