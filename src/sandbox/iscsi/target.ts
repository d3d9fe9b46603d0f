import type { Endpoint } from '../../rpc/address.js';
import type { Server } from '../server.js';
import { DEFAULT_SETTINGS, type TargetSettings } from './negotiation.js';
import { type Portal, TargetSession } from './session.js';
import type { Unit } from './unit.js';

/**
 * A small iSCSI target (RFC 7143), at error recovery level 0. Its server counts logins as `login`, and commands as its
 * units name them. A fault's `status` becomes a medium error, and its `result` is an Outcome to give instead.
 */
export class IscsiTarget implements Portal {
  readonly sessionByPort = new Map<string, TargetSession>();
  /** What initiators did against the protocol. Each cost one its connection. */
  readonly violations: string[] = [];
  readonly stalled = new Set<Promise<unknown>>();
  settings: TargetSettings;

  /** `units` is indexed by LUN. */
  constructor(
    readonly server: Server,
    readonly name: string,
    readonly units: readonly Unit[],
    settings: Partial<TargetSettings> = {},
  ) {
    this.settings = { ...DEFAULT_SETTINGS, ...settings };
  }

  listen(): Promise<Endpoint> {
    return this.server.listen((socket) => new TargetSession(this, socket));
  }
}
