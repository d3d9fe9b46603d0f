import { randomBytes } from 'node:crypto';
import type { Stateid } from '../../nfs4/wire/types.js';
import type { Credential } from '../../rpc/message.js';
import type { HeldLayout, Iomode } from '../provider.js';
import type { Mirrors } from './mirrors.js';

let nextSyntheticId = 100_000;

/** One file's copies, and the keys to them that fencing changes (RFC 8435, section 2.2). */
export class FlexFile {
  /** The synthetic uid, and the gid too. */
  #owner = nextSyntheticId++;
  #stateidByLayout = new WeakMap<HeldLayout, Stateid>();

  constructor(readonly mirrors: Mirrors) {}

  fence(): void {
    this.#owner = nextSyntheticId++;
    this.#stateidByLayout = new WeakMap();
  }

  /** A read layout has a uid that owns nothing, so it reads by the group's right alone (section 2.2.2). */
  ownersFor(iomode: Iomode): { user: string; group: string } {
    return { user: String(iomode === 'write' ? this.#owner : 99_999), group: String(this.#owner) };
  }

  allows({ uid, gid }: Credential, iomode: Iomode): boolean {
    return uid === this.#owner || (iomode === 'read' && gid === this.#owner);
  }

  /** What the holder of a layout shows to a tightly coupled data server. */
  stateidFor(layout: HeldLayout): Stateid {
    const stateid = this.#stateidByLayout.get(layout) ?? { seqid: 0, other: randomBytes(12) };
    this.#stateidByLayout.set(layout, stateid);
    return stateid;
  }
}
