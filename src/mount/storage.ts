/** The disks and logical units that a mount may use. Their code is loaded only for a mount that needs it. */

import { existsSync } from 'node:fs';
import type { Ledger } from '../handover/ledger.js';
import type { DiskFinder } from '../storage/finder.js';
import type { LunAddress } from '../storage/iscsi/address.js';
import type { Chap } from '../storage/iscsi/chap.js';
import type { Initiator } from '../storage/iscsi/initiator.js';
import { within } from '../support/async.js';
import { late } from '../support/late.js';
import type { Logger } from '../support/log.js';
import type { MountOptions } from './options/settings.js';

const loadAddress = late('lun-address', () => import('../storage/iscsi/address.js'));
const loadChap = late('chap', () => import('../storage/iscsi/chap.js'));
const loadInitiator = late('initiator', () => import('../storage/iscsi/initiator.js'));
const loadFinder = late('disk-finder', () => import('../storage/finder.js'));

/** A target that is well has answered by then, and the dead daemon's layouts can all be returned at once. */
const TARGET_WAIT_MS = 500;

export interface StorageSettings {
  readonly devices: string[];
  readonly luns: LunAddress[];
  readonly initiator?: string;
  readonly chap?: Chap;
}

/** Checks the options that concern storage, and reads the CHAP secret. Fails with a UserError. */
export async function readStorageSettings(options: MountOptions): Promise<StorageSettings> {
  const { luns, initiator, chapUser, chapFile } = options;
  const devices = [...options.devices];
  if (luns.length === 0 && initiator === undefined && chapUser === undefined) return { devices, luns: [] };
  const [{ parseLunUrl, checkIscsiName }, { readChap }] = await Promise.all([loadAddress(), loadChap()]);
  return {
    devices,
    luns: luns.map((url) => parseLunUrl(url)),
    initiator: initiator === undefined ? undefined : checkIscsiName(initiator),
    chap: chapUser === undefined || chapFile === undefined ? undefined : await readChap(chapUser, chapFile),
  };
}

/** A sentence for each `device=` that is no glob and names nothing. It is no error, since a disk may come later. */
export const missingDevices = ({ devices }: MountOptions): string[] =>
  devices
    .filter((path) => !/[*?[{]/.test(path) && !existsSync(path))
    .map((path) => `device=${path} does not exist: until it does, no I/O can go straight to it.`);

/** One initiator and one finder for the whole mount, whichever drivers use them. */
export class Storage {
  #initiator: Promise<Initiator> | undefined;
  #disks: Promise<DiskFinder> | undefined;
  #users = 0;

  constructor(
    private readonly settings: StorageSettings,
    private readonly context: {
      readonly ioTimeoutMs: number;
      readonly log: Logger;
      readonly ledger?: Ledger | undefined;
    },
  ) {}

  initiator(): Promise<Initiator> {
    const { initiator: name, chap } = this.settings;
    this.#initiator ??= loadInitiator().then(({ Initiator }) => new Initiator({ name, chap, ...this.context }));
    return this.#initiator;
  }

  disks(): Promise<DiskFinder> {
    const { devices, luns } = this.settings;
    this.#disks ??= Promise.all([loadFinder(), this.initiator()]).then(
      ([{ DiskFinder }, initiator]) => new DiskFinder({ devices, luns, initiator, ...this.context }),
    );
    return this.#disks;
  }

  /** Begins to wait for the iSCSI writes that a dead daemon left unanswered. Only their files wait for the end. */
  async outwaitDeadDaemon({ aftermath }: Ledger): Promise<void> {
    const ended = aftermath.outwaitTargets(async (target) => (await this.initiator()).outwait(target));
    const warning = 'an iSCSI target may still hold a write of the last daemon, and its files wait';
    await within(TARGET_WAIT_MS, ended, () => new Error()).catch(() => this.context.log.warn(warning));
  }

  /** For each server of the mount, which then calls `close`. */
  addUser(): void {
    this.#users++;
  }

  /** After the drivers. The disks stay open until the last user has called it. */
  async close(): Promise<void> {
    if (--this.#users > 0) return;
    await (await this.#disks)?.close();
  }
}
