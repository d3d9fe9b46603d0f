import { ignore } from '../../support/async.js';
import { type Candidate, identityOf, problemWith, type Survey } from '../candidate.js';
import { formatLunUrl, type LunAddress } from '../iscsi/address.js';
import { LinkLost } from '../iscsi/channel.js';
import type { Initiator } from '../iscsi/initiator.js';
import type { Session } from '../iscsi/session.js';
import { encodeLun } from '../iscsi/wire/pdu.js';
import { LogicalUnit } from './logical-unit.js';
import { designatorsOf, LunDrive } from './lun-drive.js';
import { isOneUnit, vouchesFor } from './lun-identity.js';
import { DeviceType } from './wire.js';

interface Unit {
  readonly address: LunAddress;
  readonly name: string;
  readonly session: Session;
  readonly lun: Buffer;
}

interface Way {
  readonly address: LunAddress;
  readonly candidate: Candidate;
}

/** Asks the units of `iscsi=` who they are. Their sessions last as long as the initiator. */
export class LunSurvey {
  readonly #units: Unit[];

  constructor(
    addresses: readonly LunAddress[],
    private readonly initiator: Initiator,
  ) {
    this.#units = addresses.map((address) => ({
      address,
      name: formatLunUrl(address),
      session: initiator.attach(address),
      lun: encodeLun(address.lun),
    }));
  }

  async run(): Promise<Survey> {
    const problems: string[] = [];
    const outcomes = await Promise.allSettled(this.#units.map(examine));
    const ways: Way[] = [];
    for (const [index, unit] of this.#units.entries()) {
      const outcome = outcomes[index] as PromiseSettledResult<Candidate>;
      try {
        const candidate = outcome.status === 'fulfilled' ? outcome.value : await this.#retry(unit, outcome.reason);
        ways.push({ address: unit.address, candidate });
      } catch (error) {
        problems.push(problemWith(unit.name, error));
      }
    }
    const candidates = ways.map(async (way, index) => ({
      ...way.candidate,
      identity: await this.#identityAmong(ways.slice(0, index), way),
    }));
    return { candidates: await Promise.all(candidates), problems };
  }

  /** The units that a survey did not find, but for those that are known to be another portal of `chosen`. */
  async unexamined(found: readonly Candidate[], chosen: Candidate): Promise<string[]> {
    const live = this.#units.find(({ name }) => name === chosen.name)?.address;
    const names: string[] = [];
    for (const { name, address } of this.#units) {
      if (found.some((candidate) => candidate.name === name)) continue;
      if (live === undefined || !(await vouchesFor(this.initiator, live, address))) names.push(name);
    }
    return names;
  }

  /** Our login at another portal of the same target may have ended this one's session (RFC 7143, section 6.3.5). */
  #retry(unit: Unit, error: unknown): Promise<Candidate> {
    const hasTwin = this.#units.some(
      ({ session, address }) => session !== unit.session && address.targetName === unit.address.targetName,
    );
    return hasTwin && error instanceof LinkLost && error.isByTarget ? examine(unit) : Promise.reject(error);
  }

  /** A unit goes by the first way that leads to it. */
  async #identityAmong(earlier: readonly Way[], { address, candidate }: Way): Promise<string> {
    for (const other of earlier) {
      const isAlike = identityOf(other.candidate.designators) === identityOf(candidate.designators);
      if (isAlike && (await isOneUnit(this.initiator, other.address, address))) return other.candidate.identity;
    }
    return candidate.identity;
  }
}

async function examine({ name, session, lun }: Unit): Promise<Candidate> {
  const unit = new LogicalUnit(name, session, lun);
  await unit.requireType(DeviceType.disk, 'a disk');
  const designators = await designatorsOf(unit);
  const probe = new LunDrive(name, session, lun, designators);
  await probe.measure().catch(ignore);
  return {
    name,
    kind: 'iscsi',
    identity: `${name} ${identityOf(designators)}`,
    size: probe.size,
    designators,
    isNamed: true,
    paths: [],
    use: undefined,
    partitionType: undefined,
    open: async (access) => {
      const drive = new LunDrive(name, session, lun, designators);
      if (access !== 'claim') await drive.measure();
      return drive;
    },
  };
}
