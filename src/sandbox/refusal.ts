import type { StatusName } from '../nfs4/wire/status.js';

/** An operation's failing status. `detail` is what follows it on the wire, for the few that carry something. */
export class Refusal extends Error {
  constructor(
    readonly status: StatusName,
    readonly detail?: unknown,
  ) {
    super(`refused with ${status}`);
  }
}

export const refusal = (status: StatusName, detail?: unknown): Refusal => new Refusal(status, detail);

export function refuse(status: StatusName, detail?: unknown): never {
  throw new Refusal(status, detail);
}
