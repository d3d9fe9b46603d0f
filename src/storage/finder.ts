import { Mutex } from '../support/async.js';
import type { Logger } from '../support/log.js';
import { type Candidate, problemWith, type Survey } from './candidate.js';
import { CloneWatch, type Search } from './clones.js';
import { type Designator, type Disk, type DiskSource, type Drive, type SignaturePart, StorageError } from './disk.js';
import type { LunAddress } from './iscsi/address.js';
import type { Initiator } from './iscsi/initiator.js';
import { PNFS_PARTITION_TYPE } from './local/gpt.js';
import { surveyLocalDisks } from './local/survey.js';
import { canNameUnit, formatDesignator, isSameDesignator } from './scsi/designators.js';
import { LunSurvey } from './scsi/lun-survey.js';
import { SharedDrive } from './shared-drive.js';
import { checkSignature, formatSignature, hasSignature } from './signature.js';

export interface FinderOptions {
  /** The paths and globs of `device=`. */
  readonly devices: readonly string[];
  readonly luns: readonly LunAddress[];
  readonly initiator: Initiator;
  readonly ioTimeoutMs: number;
  readonly log: Logger;
  /** Where the host's `sys`, `dev` and `proc` are. By default $PNFS_MOUNT_SYSROOT, or `/`. */
  readonly root?: string;
}

interface OpenDrive {
  readonly drive: Drive;
  readonly shared: SharedDrive;
  readonly isClaimed: boolean;
  handles: number;
}

const MAX_PROBLEMS_SHOWN = 3;

const refusal = (message: string): StorageError => new StorageError('unreachable', message);

/** A server may point at such a disk by signature: the user named it, or its partition type gives it to pNFS. */
export const servesBlockLayouts = ({ isNamed, partitionType }: Candidate): boolean =>
  isNamed || partitionType === PNFS_PARTITION_TYPE;

/** Finds the disks that device addresses mean. The server's word alone never makes it open one for writing. */
export class DiskFinder implements DiskSource {
  readonly #luns: LunSurvey;
  readonly #openByIdentity = new Map<string, OpenDrive>();
  readonly #clones = new CloneWatch();
  /** Opening and closing take turns, or a mount could find a disk locked by itself. */
  readonly #turns = new Mutex();

  constructor(private readonly options: FinderOptions) {
    this.#luns = new LunSurvey(options.luns, options.initiator);
  }

  /** What this host can see now. Nothing is opened for writing. */
  async survey(readsPartitionTables = true): Promise<Survey> {
    const { devices: patterns, ioTimeoutMs, root = process.env.PNFS_MOUNT_SYSROOT || '/' } = this.options;
    const surveys = await Promise.all([
      this.#luns.run(),
      surveyLocalDisks({ root, patterns, readsPartitionTables, ioTimeoutMs }),
    ]);
    return {
      candidates: surveys.flatMap(({ candidates }) => candidates),
      problems: surveys.flatMap(({ problems }) => problems),
    };
  }

  async openBySignature(parts: readonly SignaturePart[]): Promise<Disk> {
    checkSignature(parts);
    const { candidates, problems } = await this.survey(this.options.devices.length === 0);
    const matches: Candidate[] = [];
    const unreadable: Candidate[] = [];
    for (const candidate of candidates.filter(servesBlockLayouts)) {
      try {
        const drive = await candidate.open('look');
        if (await hasSignature(drive, parts).finally(() => drive.close())) matches.push(candidate);
      } catch (error) {
        problems.push(problemWith(candidate.name, error));
        unreadable.push(candidate);
      }
    }
    const wanted = `the signature ${formatSignature(parts)}`;
    return this.#open(await this.#choose({ wanted, matches, problems }, candidates, unreadable), undefined, parts);
  }

  async openByDesignator(designator: Designator, key: bigint): Promise<Disk> {
    const wanted = `the designator ${formatDesignator(designator)}`;
    if (!canNameUnit(designator)) throw refusal(`${wanted} cannot name a disk`);
    // Registering zero removes a registration.
    if (key === 0n) throw refusal("the server's reservation key is zero, so it could not fence this client");
    const { candidates, problems } = await this.survey(false);
    const matches = candidates.filter(({ designators }) =>
      designators.some((own) => isSameDesignator(own, designator)),
    );
    return this.#open(await this.#choose({ wanted, matches: preferNamed(matches, wanted), problems }, candidates), key);
  }

  /** After every handle has been closed. Also ends the initiator's sessions. */
  close(): Promise<void> {
    return this.options.initiator.close();
  }

  async #choose(
    search: Pick<Search, 'wanted' | 'matches' | 'problems'>,
    candidates: readonly Candidate[],
    unreadable: readonly Candidate[] = [],
  ): Promise<Candidate> {
    const { wanted, matches, problems } = search;
    const [first] = matches;
    if (first === undefined) {
      const shown = problems.slice(0, MAX_PROBLEMS_SHOWN).join('; ');
      throw refusal(`no disk has ${wanted} (${shown || 'name it with device= or iscsi='})`);
    }
    const examined = candidates.filter((one) => !unreadable.includes(one)).map(({ name }) => name);
    const others = unreadable.filter(({ identity }) => identity !== first.identity).map(({ name }) => name);
    const unexamined = [...others, ...(await this.#luns.unexamined(candidates, first))];
    this.#clones.requireSole(first, { ...search, examined, unexamined });
    refuseIfUsed(matches, wanted);
    return first;
  }

  async #open(candidate: Candidate, key?: bigint, signature?: readonly SignaturePart[]): Promise<Disk> {
    const entry = await this.#turns.run(() => this.#hold(candidate, key !== undefined));
    const release = (): Promise<void> => this.#turns.run(() => this.#release(candidate, entry));
    try {
      if (signature !== undefined) {
        // The path may have come to mean another disk since it was looked at.
        if (!(await hasSignature(entry.drive, signature))) throw refusal(`${candidate.name} has just changed`);
        entry.drive.requireSignature?.(signature);
      }
      const disk = await entry.shared.open(key, release);
      this.options.log.info({ disk: disk.name, size: disk.size, sectorSize: disk.sectorSize }, 'opened a disk');
      return disk;
    } catch (error) {
      await release();
      throw refusal(problemWith(candidate.name, error));
    }
  }

  async #hold(candidate: Candidate, isClaimed: boolean): Promise<OpenDrive> {
    let entry = this.#openByIdentity.get(candidate.identity);
    if (entry === undefined || (isClaimed && !entry.isClaimed)) {
      const drive = await candidate.open(isClaimed ? 'claim' : 'write').catch((error: unknown) => {
        throw error instanceof StorageError ? error : refusal(`cannot write to ${problemWith(candidate.name, error)}`);
      });
      entry = {
        drive,
        shared: new SharedDrive(drive, this.options.ioTimeoutMs, this.options.log),
        isClaimed,
        handles: 0,
      };
      this.#openByIdentity.set(candidate.identity, entry);
    }
    entry.handles++;
    return entry;
  }

  async #release({ identity }: Candidate, entry: OpenDrive): Promise<void> {
    if (--entry.handles > 0) return;
    if (this.#openByIdentity.get(identity) === entry) this.#openByIdentity.delete(identity);
    await entry.drive.close();
  }
}

/** Naming a disk settles which of several is meant. But one of the others may be that very disk, and in use. */
function preferNamed(matches: readonly Candidate[], wanted: string): readonly Candidate[] {
  refuseIfUsed(matches, wanted);
  const named = matches.filter(({ isNamed }) => isNamed);
  return named.length > 0 ? named : matches;
}

function refuseIfUsed(matches: readonly Candidate[], wanted: string): void {
  const used = matches.find(({ use }) => use !== undefined);
  if (used !== undefined) throw refusal(`${used.name} has ${wanted}, but it is ${used.use}`);
}
