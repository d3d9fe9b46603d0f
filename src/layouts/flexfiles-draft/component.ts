import type { StatusName } from '../../nfs4/wire/status.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import type { DirectIo, LayoutFile } from '../../pnfs/driver.js';
import { AuthFlavor, authSys, type Credential } from '../../rpc/message.js';
import { DataFile } from '../data-servers/data-file.js';
import { DataServerError, decodeBody, NO_ANSWER } from '../data-servers/errors.js';
import type { Access } from '../data-servers/transport.js';
import { type Component, ComponentError } from '../striping/component.js';
import { requireOfLayout } from '../striping/geometry.js';
import type { ComponentFault } from '../striping/wire.js';
import type { DraftDevice } from './device.js';
import type { WireComponent } from './wire.js';

type Present = Exclude<WireComponent, { kind: 'missing' }>;
type Full = Extract<WireComponent, { kind: 'full' }>;

/** Section 7.1. Any other status is `io`. */
const STATUSES_BY_FAULT: readonly [ComponentFault, readonly StatusName[]][] = [
  ['notFound', ['NOENT', 'STALE', 'BADHANDLE', 'FHEXPIRED']],
  ['noSpace', ['NOSPC', 'DQUOT']],
  ['badCredential', ['BAD_STATEID', 'STALE_STATEID', 'OLD_STATEID', 'EXPIRED', 'ADMIN_REVOKED', 'DELEG_REVOKED']],
  ['noAccess', ['ACCESS', 'PERM', 'OPENMODE', 'PNFS_NO_LAYOUT']],
  ['unreachable', [NO_ANSWER]],
];

/** Whom servers take a caller with AUTH_NONE for. */
const NOBODY: Credential = { uid: 65534, gid: 65534, groups: [] };

function rethrow(error: unknown): never {
  if (!(error instanceof DataServerError)) throw error;
  const [fault = 'io'] = STATUSES_BY_FAULT.find(([, statuses]) => statuses.includes(error.status)) ?? [];
  throw new ComponentError(fault, error.message, { cause: error });
}

function credentialIn({ flavor, body }: Full['auth']): Credential {
  if (flavor === AuthFlavor.none) return NOBODY;
  requireOfLayout(flavor === AuthFlavor.sys, `has a credential of flavour ${flavor}, and only AUTH_SYS is spoken`);
  return decodeBody(authSys, body, 'credential of a component');
}

/** A data file, and what stands in for the caller's own credential and stateid there. */
interface Opened {
  readonly file: DataFile;
  readonly credential?: Credential;
  readonly stateid?: Stateid;
}

/** A component of either kind: `full` names its own file, and `packed` only a clustered server (section 5.1). */
export class DraftComponent implements Component {
  readonly key: string;
  readonly deviceId: Buffer;
  readonly metric: number;
  /** As an error report names it. */
  fileHandle: Buffer;
  #opening: Promise<Opened> | undefined;

  constructor(
    private readonly entry: Present,
    private readonly globalFileHandle: Buffer,
    private readonly owner: LayoutFile<DraftDevice>,
  ) {
    this.deviceId = entry.deviceId;
    this.metric = entry.kind === 'full' ? entry.metric : 0;
    this.fileHandle = entry.kind === 'full' ? entry.fileHandle : this.#sharedFileHandle;
    this.key = Buffer.concat([this.deviceId, this.fileHandle]).toString('hex');
  }

  async open(): Promise<string> {
    return (await this.#opened()).file.server.name;
  }

  async read(io: DirectIo, into: Buffer): Promise<void> {
    const opened = await this.#opened();
    await opened.file.read(accessTo(opened, io), io.offset, into).catch(rethrow);
  }

  async write(io: DirectIo, data: Buffer): Promise<void> {
    const opened = await this.#opened();
    await opened.file.write(accessTo(opened, io), io.offset, data).catch(rethrow);
  }

  async flush(): Promise<void> {
    await (await this.#opened()).file.commit().catch(rethrow);
  }

  get #sharedFileHandle(): Buffer {
    return this.globalFileHandle.length > 0 ? this.globalFileHandle : this.owner.fileHandle;
  }

  #opened(): Promise<Opened> {
    this.#opening ??= this.#open().catch(rethrow);
    return this.#opening;
  }

  async #open(): Promise<Opened> {
    const { entry, deviceId } = this;
    const limits = this.owner.ioLimits;
    const { server, kind } = await this.owner.device(deviceId);
    // Some standalone servers claim whatever role they are asked for, so a handle of its own alone is believed.
    const namesOnlyItsOwn = entry.kind === 'full' && entry.fileHandle.length > 0 && this.globalFileHandle.length === 0;
    if (kind === 'clustered' && !namesOnlyItsOwn) {
      this.fileHandle = this.#sharedFileHandle;
      return { file: new DataFile(server, { deviceId, fileHandle: this.fileHandle, limits }) };
    }
    requireOfLayout(entry.kind === 'full', 'has a packed component on a data server that is not clustered');
    const file = new DataFile(server, { deviceId, fileHandle: entry.fileHandle, limits });
    return kind === 'nfs3' ? { file, credential: credentialIn(entry.auth) } : { file, stateid: entry.stateid };
  }
}

const accessTo = ({ credential, stateid }: Opened, { right, gate, isStable, notes }: DirectIo): Access => ({
  credential: credential ?? right.credential,
  stateid: stateid ?? right.stateid,
  gate,
  isStable,
  notes,
});
