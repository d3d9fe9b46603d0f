import { ignore } from '../../support/async.js';
import { type Candidate, identityOf, problemWith, type Survey } from '../candidate.js';
import { formatLunUrl, type LunAddress } from '../iscsi/address.js';
import type { Initiator } from '../iscsi/initiator.js';
import type { Session } from '../iscsi/session.js';
import { encodeLun } from '../iscsi/wire/pdu.js';
import { LogicalUnit } from './logical-unit.js';
import { designatorsOf, LunDrive } from './lun-drive.js';
import { DeviceType } from './wire.js';

/** Asks the units of `iscsi=` who they are. Their sessions last as long as the initiator. */
export class LunSurvey {
  readonly #units: { name: string; session: Session; lun: Buffer }[];

  constructor(addresses: readonly LunAddress[], initiator: Initiator) {
    this.#units = addresses.map((address) => ({
      name: formatLunUrl(address),
      session: initiator.attach(address),
      lun: encodeLun(address.lun),
    }));
  }

  async run(): Promise<Survey> {
    const problems: string[] = [];
    const found = await Promise.all(
      this.#units.map(({ name, session, lun }) =>
        examine(name, session, lun).catch((error: unknown) => {
          problems.push(problemWith(name, error));
          return [];
        }),
      ),
    );
    return { candidates: found.flat(), problems };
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
    identity: identityOf(designators) ?? name,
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
