import { ignore } from '../../support/async.js';
import { type Candidate, identityOf, problemWith, type Survey } from '../candidate.js';
import { formatLunUrl, type LunAddress } from '../iscsi/address.js';
import type { Initiator } from '../iscsi/initiator.js';
import type { Session } from '../iscsi/session.js';
import { encodeLun } from '../iscsi/wire/pdu.js';
import { LogicalUnit } from './logical-unit.js';
import { designatorsOf, LunDrive } from './lun-drive.js';
import { isOneUnit } from './lun-identity.js';
import { DeviceType } from './wire.js';

interface Way {
  readonly address: LunAddress;
  readonly candidate: Candidate;
}

/** Asks the units of `iscsi=` who they are. Their sessions last as long as the initiator. */
export class LunSurvey {
  readonly #units: { address: LunAddress; name: string; session: Session; lun: Buffer }[];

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
    const found = await Promise.all(
      this.#units.map(({ address, name, session, lun }) =>
        examine(name, session, lun).then(
          (candidate) => ({ address, candidate }),
          (error: unknown) => {
            problems.push(problemWith(name, error));
            return [];
          },
        ),
      ),
    );
    const ways = found.flat();
    const candidates = ways.map(async (way, index) => ({
      ...way.candidate,
      identity: await this.#identityAmong(ways.slice(0, index), way),
    }));
    return { candidates: await Promise.all(candidates), problems };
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

async function examine(name: string, session: Session, lun: Buffer): Promise<Candidate> {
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
