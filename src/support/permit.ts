/** What the gate before storage hands to whoever submits an I/O, for the time between the check and the I/O's end. */

export interface Permit {
  /**
   * For how much longer the I/O may reach storage. It grows again whenever the server is heard from, and a recall does
   * not end it, because a server that has had its answer waits.
   */
  remainingMs(): number;
}

/** Throws if the I/O may no longer be issued. Gives a permit where storage would obey an I/O that came too late. */
// biome-ignore lint/suspicious/noConfusingVoidType: a gate with no permit to give is a plain `() => void`
export type Gate = () => Permit | void;
