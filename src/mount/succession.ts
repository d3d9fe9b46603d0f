/** What a daemon is started with when it is to take up a mount, and what it leaves so that the next one can. */

import { isDescriptorPath } from '../fuse/front-end.js';
import { claimState } from '../handover/claim.js';
import { takeDescriptors } from '../handover/keeper.js';
import { inheritLedger, type Ledger, type RowOf } from '../handover/ledger.js';
import type { Nfs4Client } from '../nfs4/client.js';
import type { Endpoint } from '../rpc/address.js';
import type { FlavorName } from '../rpc/protection.js';
import { ExitCode, messageOf, UserError } from '../support/errors.js';
import type { OpenExport } from './export.js';
import type { LogDestination } from './log.js';
import type { MountRequest } from './mount.js';
import { DEFAULT_MOUNT_OPTIONS } from './options/settings.js';
import { asNamed, type Place, relocate } from './relocation.js';

/** Who we are to one server. */
interface Introduction {
  /** In hexadecimal. */
  readonly owner: string;
  readonly verifier: string;
  readonly minorVersion: number;
  /** That of the lease, and that of the export. */
  readonly flavors: readonly [FlavorName, FlavorName];
}

/** What is settled once a referred server has been joined. */
interface Referred extends Introduction {
  /** With the address that answered. */
  readonly endpoint: Endpoint;
  /** Those of the file systems that referrals have led to. */
  readonly layoutTypes: readonly number[];
}

/** One of a dead daemon's servers, with its own tables. */
export interface InheritedServer extends Introduction {
  readonly number: number;
  readonly place: Place;
  readonly ledger: Ledger;
  /** The mounted server has none. */
  readonly referral?: { readonly row: RowOf<'referredServers'>; readonly layoutTypes: readonly number[] };
}

/** What is settled once a mount has been made. */
export interface Settled extends Introduction {
  readonly request: MountRequest;
  /** Where the export is, after any referral, with the address that answered. */
  readonly place: Place;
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
  return {
    request,
    place: { ...place, endpoint: client.endpoint },
    ...introductionOf(client),
    device,
    kernelMinorVersion,
    logDestination,
  };
}

function introductionOf({ options: { identity, security }, registration, flavors }: Nfs4Client): Introduction {
  return {
    owner: identity.owner.toString('hex'),
    verifier: identity.verifier.toString('hex'),
    minorVersion: registration.minorVersion,
    flavors: [security?.flavor ?? 'sys', flavors.inForce[0] ?? 'sys'],
  };
}

/** From now on, records all that a successor needs of this export. Before any request. */
export function keepExport({ client, fileSystem, shared: { ledger } }: OpenExport): void {
  if (ledger === undefined) return;
  fileSystem.keepIn(ledger);
  followClientId(client, ledger);
}

export function referredRecordOf({ client }: OpenExport, layoutTypes: Iterable<number>): string {
  const referred: Referred = { endpoint: client.endpoint, ...introductionOf(client), layoutTypes: [...layoutTypes] };
  return JSON.stringify(referred);
}

export function referredServersIn({ ledger, place: mounted }: Inherited): InheritedServer[] {
  const servers = ledger.referredServers.takeInherited().map((row) => {
    const { endpoint, layoutTypes, ...introduction } = JSON.parse(row.value) as Referred;
    const server = { host: endpoint.host, port: endpoint.port };
    const place = { ...relocate(asNamed(mounted), { server, path: '/' }), endpoint };
    const number = row.mark;
    return { ...introduction, number, place, ledger: ledger.ofServer(number), referral: { row, layoutTypes } };
  });
  return servers.sort((a, b) => a.number - b.number);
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
  const record = { clientId: client.registration.clientId, isRecovering: false };
  const row = inheritedRow ?? ledger.client.add(record, client.lease.durationMs);
  client.on('stateLost', () => {
    row.set({ clientId: client.registration.clientId, isRecovering: true });
    void client.recovered().then(() => row.set({ ...row.value, isRecovering: false }));
  });
}
