/**
 * Checks the calls that a server makes back to us under a context that we made (RFC 5661, section 18.36.3).
 *
 * A server may ignore the offer and call with AUTH_SYS, as Linux's and Ganesha do. But once it has shown that it can
 * sign, an unsigned call is someone else's.
 */
import { randomBytes } from 'node:crypto';
import * as xdr from '../../xdr/index.js';
import type { CallVerdict } from '../connection.js';
import type { CallHeader } from '../message.js';
import { AuthStatus } from '../message.js';
import type { Context } from './context.js';
import { Envelope } from './envelope.js';
import * as wire from './wire.js';

/** The newest, and the one that calls under way may still bear. */
const MAX_OFFERS = 2;
const MAX_WINDOW = 1024;

interface Offer {
  readonly context: Context;
  readonly flavor: wire.KerberosFlavor;
  readonly handle: Buffer;
  readonly seen: Set<number>;
  highest: number;
}

export class CallbackGuard {
  #offers: Offer[] = [];
  #hasSeenSignature = false;

  isOffered(context: Context): boolean {
    return this.#offers[0]?.context === context;
  }

  /** Gives the handle that the server is to call with. */
  offer(context: Context, flavor: wire.KerberosFlavor): Buffer {
    const handle = randomBytes(16);
    this.#offers = [{ context, flavor, handle, seen: new Set<number>(), highest: 0 }, ...this.#offers].slice(
      0,
      MAX_OFFERS,
    );
    return handle;
  }

  /** For a new session, which may be with a server that has changed. */
  reset(): void {
    this.#offers = [];
    this.#hasSeenSignature = false;
  }

  /** RFC 2203, section 5.3.3.1. */
  readonly check = ({ gss, procedure }: CallHeader): CallVerdict => {
    if (gss === undefined) return this.#hasSeenSignature && procedure !== 0 ? { refusal: AuthStatus.tooWeak } : {};
    const { version, step, sequence, service, handle } = xdr.decode(wire.credential, gss.credential);
    const offer = this.#offers.find((each) => each.handle.equals(handle));
    if (!offer?.context.agreement.tokens.verify([gss.signed], gss.signature))
      return { refusal: AuthStatus.gssCredential };
    if (version !== wire.VERSION || step !== 'data') return { refusal: AuthStatus.badCredential };
    if (service !== offer.flavor) return { refusal: AuthStatus.tooWeak };
    if (sequence >= wire.MAX_SEQUENCE) return { refusal: AuthStatus.gssContext };
    if (!isFresh(offer, sequence)) return { isReplay: true };
    this.#hasSeenSignature = true;
    return { envelope: new Envelope(offer.context.agreement.tokens, service, sequence) };
  };
}

function isFresh(offer: Offer, sequence: number): boolean {
  const { seen, context } = offer;
  offer.highest = Math.max(offer.highest, sequence);
  const lowest = offer.highest - Math.min(context.window, MAX_WINDOW) + 1;
  if (sequence < lowest || seen.has(sequence)) return false;
  for (const old of seen) if (old < lowest) seen.delete(old);
  seen.add(sequence);
  return true;
}
