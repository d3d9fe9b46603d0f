/** What a daemon is started with when it is to take up a mount, and what it leaves so that the next one can. */

import { isDescriptorPath } from '../fuse/front-end.js';
import { claimState } from '../handover/claim.js';
import { takeDescriptors } from '../handover/keeper.js';
import { inheritLedger, type Ledger, type RowOf } from '../handover/ledger.js';
import type { Nfs4Client } from '../nfs4/client.js';
import type { FlavorName } from '../rpc/protection.js';
import { ExitCode, messageOf, UserError } from '../support/errors.js';
import type { OpenExport } from './export.js';
import type { LogDestination } from './log.js';
import type { MountRequest } from './mount.js';
import { DEFAULT_MOUNT_OPTIONS } from './options/settings.js';
import type { Place } from './relocation.js';

/** What is settled once a mount has been made. */
export interface Settled {
  readonly request: MountRequest;
  /** Where the export is, after any referral, with the address that answered. */
  readonly place: Place;
  /** In hexadecimal. */
  readonly owner: string;
  readonly verifier: string;
  readonly minorVersion: number;
  /** That of the lease, and that of the export. */
  readonly flavors: readonly [FlavorName, FlavorName];
  readonly device: string | undefined;
  /** Of the kernel's FUSE protocol. */
  readonly kernelMinorVersion: number;
  readonly logDestination: LogDestination | undefined;
}

export interface Inherited extends Settled {
  readonly ledger: Ledger;
  readonly fuseFd: number;
}

export function settledOf(
  request: MountRequest,
  { client, place }: OpenExport,
  device: string | undefined,
  kernelMinorVersion: number,
  logDestination: LogDestination | undefined,
): Settled {
  const { identity, security } = client.options;
  return {
    request,
    place: { ...place, endpoint: client.endpoint },
    owner: identity.owner.toString('hex'),
    verifier: identity.verifier.toString('hex'),
    minorVersion: client.registration.minorVersion,
    flavors: [security?.flavor ?? 'sys', client.flavors.inForce[0] ?? 'sys'],
    device,
    kernelMinorVersion,
    logDestination,
  };
}

const [fuseFd, stateFd] = takeDescriptors('PNFS_MOUNT_INHERITED');
let found: Inherited | undefined;

/** Undefined unless this process has been given the descriptors of a mount whose daemon is dead. */
export function inherited(): Inherited | undefined {
  if (found !== undefined || fuseFd === undefined || stateFd === undefined) return found;
  try {
    claimState(stateFd);
    const ledger = inheritLedger(stateFd);
    const settled = JSON.parse(ledger.mount.takeInherited()[0]?.value ?? '') as Settled;
    const { request, place } = settled;
    // A later version may have more options.
    const complete = ({ options }: Place | MountRequest) => ({ ...DEFAULT_MOUNT_OPTIONS, ...options });
    const mountPoint = isDescriptorPath(request.mountPoint) ? `/dev/fd/${fuseFd}` : request.mountPoint;
    found = {
      ...settled,
      request: { ...request, mountPoint, options: complete(request) },
      place: { ...place, options: complete(place) },
      ledger,
      fuseFd,
    };
    return found;
  } catch (error) {
    throw new UserError(
      `cannot take the mount up: ${messageOf(error)}.`,
      'If another version was installed, put the last one back at once. Otherwise unmount, and mount again.',
      ExitCode.mountFailed,
    );
  }
}

/** Such a process must not so much as look at the mount point, which waits for it. */
export const inheritedRequest = (): MountRequest | undefined => inherited()?.request;

/** Keeps the record of the client id true from now on. */
export function followClientId(client: Nfs4Client, ledger: Ledger, inheritedRow?: RowOf<'client'>): void {
  const row = inheritedRow ?? ledger.client.add({ clientId: client.registration.clientId, isRecovering: false });
  client.on('stateLost', () => {
    row.set({ clientId: client.registration.clientId, isRecovering: true });
    void client.recovered().then(() => row.set({ ...row.value, isRecovering: false }));
  });
}
