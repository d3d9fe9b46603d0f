/** Mounts volumes from this process. Each target has a daemon of its own, so that the end of one leaves the others. */
import { lstatSync, mkdirSync, rmdirSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { status } from '@grpc/grpc-js';
import { ControlClient } from '../../control/client.js';
import { type MountEntry, mountAt, readMountTable } from '../../fuse/mount-table.js';
import { detachMount } from '../../fuse/mounting.js';
import type { MountRequest } from '../../mount/mount.js';
import { DEFAULT_MOUNT_OPTIONS } from '../../mount/options/settings.js';
import { isOurs } from '../../mount/paths.js';
import { backoffMs, ignore, sleep } from '../../support/async.js';
import { messageOf, systemCodeOf } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { findDaemons, stopDaemons, stopLimitMs } from '../daemons.js';
import { StatusError } from '../grpc.js';
import { isGuard, liftGuards, placeGuard } from '../guard.js';
import { dropHeld, fetchHeld } from '../holder/client.js';
import { closeAll } from '../holder/protocol.js';
import type { Ledger, Publication } from './ledger.js';
import {
  canonicalTarget,
  invalid,
  PendingCalls,
  type PublishRequest,
  requireFields,
  type StatsRequest,
  type UnpublishRequest,
  type Volumes,
} from './requests.js';
import { SecretFiles } from './secrets.js';
import { Share } from './share.js';
import { statsOf } from './usage.js';
import { type WantedMount, wantedMount } from './wanted-mount.js';

/** Resolves once a daemon in the background serves the mount, which it takes up if it is `held`. Fails with a UserError. */
export type StartDaemon = (
  request: MountRequest,
  held?: readonly number[],
) => Promise<{ readonly pid: number; readonly log: string }>;

/** Each restart of the mounter leaves a dead mount and a guard at a target, until it is unpublished. */
const MAX_LAYERS = 64;

const TAKE_UP_MS = 10_000;
const FIRST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 30_000;

const isOursOrGuard = (entry: MountEntry): boolean => isOurs(entry) || isGuard(entry);
const layersAt = (target: string): number => readMountTable().filter(({ mountPoint }) => mountPoint === target).length;
const daemonsAt = (target: string) => findDaemons().filter(({ mountPoint }) => mountPoint === target);

function refuseForeignMount(target: string, code: status): void {
  const entry = mountAt(target);
  if (entry === undefined || isOursOrGuard(entry)) return;
  throw new StatusError(code, `${target} holds a mount of type ${entry.type}, which is not this plugin's`);
}

function makeTarget(target: string): void {
  const found = lstatSync(target, { throwIfNoEntry: false });
  if (found === undefined) mkdirSync(target, { recursive: true, mode: 0o750 });
  else if (!found.isDirectory()) throw invalid(`${target} is not a directory`);
}

export class LocalVolumes implements Volumes {
  readonly #pending = new PendingCalls();

  constructor(
    private readonly ledger: Ledger,
    private readonly startDaemon: StartDaemon,
    private readonly log: Logger,
  ) {}

  async probe(): Promise<void> {}

  async publish(request: PublishRequest): Promise<void> {
    const { volumeId, targetPath, volumeCapability } = request;
    requireFields({ volume_id: volumeId, target_path: targetPath, volume_capability: volumeCapability });
    const target = canonicalTarget(targetPath);
    const secrets = new SecretFiles(request.secrets, () => this.ledger.secretsOf(target));
    const mount = wantedMount(request, secrets.options);
    const { source, options, isExclusive, digest } = mount;
    const wanted = { volumeId, target, digest, isExclusive, stopTimeoutMs: options.stopTimeoutMs, request };

    await this.#pending.alone(target, async () => {
      if (this.#isAlreadyPublished(wanted)) {
        this.ledger.add(wanted);
        return secrets.write();
      }
      this.#checkSharing(wanted);
      const isAgain = this.#isKnown(wanted) && mountAt(target) !== undefined;
      // Before the first pause, so that a rival for the volume sees it, and a crash leaves no unknown mount.
      this.ledger.add(wanted);
      try {
        if (isAgain && (await this.#takeUp({ source, options, mountPoint: target }))) return secrets.write();
        // libfuse looks at the directory before it mounts, so it cannot mount on a guard.
        const mayStack = options.frontEnd !== 'fuse-native';
        // A running pod holds the dead mount, and is passed only what is mounted on top of that.
        await (isAgain && mayStack && layersAt(target) < MAX_LAYERS ? this.#stop(target) : this.#clear(target));
        secrets.write();
        if (!isAgain) await this.#prepare(mount);
        if (mountAt(target) === undefined) makeTarget(target);
        if (mayStack) await placeGuard(target);
        const daemon = await this.startDaemon({ source, options, mountPoint: target });
        this.log.info({ volumeId, target, daemon: daemon.pid, daemonLog: daemon.log }, 'published');
      } catch (error) {
        if (!isAgain) await liftGuards(target);
        if (mountAt(target) === undefined) this.#forget(target);
        throw error;
      }
    });
  }

  /** Mounts again what ended with an earlier mounter, because kubelet does not ask twice for a running pod. */
  async restoreAll(signal: AbortSignal): Promise<void> {
    await Promise.all(this.ledger.all().map(({ target }) => this.#restore(target, signal)));
  }

  async unpublish({ volumeId, targetPath }: UnpublishRequest): Promise<void> {
    requireFields({ volume_id: volumeId, target_path: targetPath });
    const target = canonicalTarget(targetPath);
    await this.#pending.alone(target, async () => {
      this.#refuseOtherVolume(target, volumeId);
      refuseForeignMount(target, status.FAILED_PRECONDITION);
      await this.#clear(target);
      this.#forget(target);
      this.log.info({ volumeId, target }, 'unpublished');
    });
  }

  async stats({ volumeId, volumePath }: StatsRequest): Promise<object> {
    requireFields({ volume_id: volumeId, volume_path: volumePath });
    const entry = isAbsolute(volumePath) ? mountAt(canonicalTarget(volumePath)) : undefined;
    if (entry === undefined || !isOursOrGuard(entry)) {
      throw new StatusError(status.NOT_FOUND, `no volume is published at ${volumePath}`);
    }
    this.#refuseOtherVolume(entry.mountPoint, volumeId);
    return statsOf(entry.mountPoint);
  }

  /** For when the daemons are about to die with this process. Every mount stays in place, held or dead. */
  async stopAll(): Promise<void> {
    const stop = async ({ target }: Publication): Promise<void> => {
      if (await this.#saveForSuccessor(target).catch(() => false)) return;
      const entry = mountAt(target);
      // Under a guard, a daemon does not unmount.
      if (entry !== undefined && isOurs(entry)) await placeGuard(target).catch(ignore);
      await this.#stop(target);
    };
    await Promise.allSettled(this.ledger.all().map(stop));
  }

  /** False unless a holder has the mount. The files are saved all the same, because no successor may ever come. */
  async #saveForSuccessor(target: string): Promise<boolean> {
    const { request, stopTimeoutMs = 0 } = this.ledger.at(target) ?? {};
    if (request === undefined) return false;
    const secrets = new SecretFiles(request.secrets, () => this.ledger.secretsOf(target));
    const held = await fetchHeld({ ...wantedMount(request, secrets.options), mountPoint: target });
    if (held === undefined) return false;
    closeAll(held);
    const client = await ControlClient.open(target);
    const unsaved = await client.sync(stopTimeoutMs).finally(() => client.close());
    this.log.info({ target, unsaved }, 'left with the holder');
    return true;
  }

  /** False unless a holder has the mount. A silent server is left to the daemon, so that the volume can be unpublished. */
  async #takeUp(request: MountRequest): Promise<boolean> {
    const held = await fetchHeld(request);
    if (held === undefined) return false;
    const target = request.mountPoint;
    const started = this.startDaemon(request, held).finally(() => closeAll(held));
    try {
      await Promise.race([started, sleep(TAKE_UP_MS, undefined, { ref: false })]);
      this.log.info({ target }, 'taken up from the holder');
      return true;
    } catch (error) {
      this.log.warn({ target, reason: messageOf(error) }, 'cannot take the mount up, so it is mounted afresh');
      return false;
    }
  }

  async #restore(target: string, signal: AbortSignal): Promise<void> {
    for (let tries = 0; !signal.aborted; tries++) {
      const { request, volumeId } = this.ledger.at(target) ?? {};
      const entry = mountAt(target);
      if (request === undefined || entry === undefined || !isOursOrGuard(entry)) return;
      try {
        return await this.publish(request);
      } catch (error) {
        this.log.warn({ volumeId, target, reason: messageOf(error) }, 'cannot mount the volume again yet');
      }
      await sleep(backoffMs(tries, FIRST_PAUSE_MS, LONGEST_PAUSE_MS), undefined, { signal }).catch(ignore);
    }
  }

  /** As under kubelet's own `fsGroup`, but only for the volume's directory, and a refusal does not stop the pod. */
  async #prepare({ source, options, permissions, writingGroup }: WantedMount): Promise<void> {
    if ([...Object.values(permissions), writingGroup].every((value) => value === undefined)) return;
    await Share.use(source, options, this.log, async (share) => {
      await share.setPermissions([], permissions);
      if (writingGroup === undefined) return;
      // A whole export may have other users, who would lose their way in.
      const mayReplace = (gid: number): boolean => source.confinedNames !== undefined || gid === 0;
      await share.letGroupWrite(writingGroup, mayReplace).catch((error: unknown) => {
        this.log.warn({ source: source.text, reason: messageOf(error) }, "cannot give the volume to the pod's group");
      });
    });
  }

  /** A mount whose daemon has died does not count. */
  #isAlreadyPublished(wanted: Publication): boolean {
    const { target } = wanted;
    refuseForeignMount(target, status.ALREADY_EXISTS);
    const entry = mountAt(target);
    if (entry === undefined || isGuard(entry) || daemonsAt(target).length === 0) return false;
    if (this.#isKnown(wanted)) return true;
    throw new StatusError(status.ALREADY_EXISTS, `${target} is published with another volume or other arguments`);
  }

  #isKnown({ volumeId, target, digest }: Publication): boolean {
    const known = this.ledger.at(target);
    return known?.volumeId === volumeId && known.digest === digest;
  }

  #checkSharing({ volumeId, target, isExclusive }: Publication): void {
    const rival = this.ledger
      .all()
      .filter((other) => other.volumeId === volumeId && other.target !== target && (isExclusive || other.isExclusive))
      .find((other) => this.#pending.has(other.target) || mountAt(other.target) !== undefined);
    if (rival === undefined) return;
    const problem = `the volume is published at ${rival.target}, and the access mode allows one target`;
    throw new StatusError(status.FAILED_PRECONDITION, problem);
  }

  #refuseOtherVolume(target: string, volumeId: string): void {
    if ((this.ledger.at(target)?.volumeId ?? volumeId) === volumeId) return;
    throw new StatusError(status.NOT_FOUND, `${target} holds another volume than ${volumeId}`);
  }

  /** Waits for the daemon's end, because the volume's next user may be on another node, and must see every write. */
  async #stop(target: string): Promise<void> {
    const limitMs = stopLimitMs(this.ledger.at(target) ?? DEFAULT_MOUNT_OPTIONS);
    const [stuck] = await stopDaemons(daemonsAt(target), limitMs);
    if (stuck) throw new StatusError(status.INTERNAL, `process ${stuck.pid}, the daemon of ${target}, does not end`);
    await dropHeld(target);
  }

  async #clear(target: string): Promise<void> {
    await this.#stop(target);
    for (let entry = mountAt(target); entry !== undefined && isOursOrGuard(entry); entry = mountAt(target)) {
      await detachMount(target);
    }
  }

  /** Files that someone put in the bare directory are not the plugin's to delete. */
  #forget(target: string): void {
    this.ledger.remove(target);
    try {
      rmdirSync(target);
    } catch (error) {
      if (!['ENOENT', 'ENOTDIR', 'ENOTEMPTY'].includes(systemCodeOf(error) ?? '')) throw error;
    }
  }
}
