/**
 * Records what `mds-service.ts` has learnt of each file system. A successor that finds the devices gone has no way to
 * learn it again, and would send writes to an MDS that loses them.
 */
import type { Ledger, RowOf } from '../handover/ledger.js';
import type { Sample } from './mds-service.js';

export class ServiceNotes {
  #row: RowOf<'dataHomes'> | undefined;
  readonly #rowsBySample = new Map<Sample, RowOf<'samples'>>();

  /** `fsid` is as `fsidKey` gives it. */
  constructor(
    private readonly ledger: Ledger | undefined,
    private readonly fsid: string,
  ) {}

  /** What earlier daemons have left, by fsid. */
  static inherit(ledger: Ledger | undefined): Map<string, ServiceNotes> {
    const notesByFsid = new Map<string, ServiceNotes>();
    const notesOf = (fsid: string): ServiceNotes =>
      notesByFsid.get(fsid) ?? (notesByFsid.set(fsid, new ServiceNotes(ledger, fsid)).get(fsid) as ServiceNotes);
    for (const row of ledger?.dataHomes.takeInherited() ?? []) notesOf(row.value.fsid).#row = row;
    for (const row of ledger?.samples.takeInherited() ?? []) {
      const { fsid, ...sample } = row.value;
      notesOf(fsid).#rowsBySample.set({ ...sample, end: sample.start + sample.bytes.length }, row);
    }
    return notesByFsid;
  }

  get hasWorkingDevices(): boolean {
    return this.#row !== undefined;
  }

  get hasSeparateCopy(): boolean {
    return this.#row?.value.hasSeparateCopy === true;
  }

  get samples(): Iterable<Sample> {
    return this.#rowsBySample.keys();
  }

  /** Its devices have worked. */
  noteHome(hasSeparateCopy: boolean): void {
    this.#row = this.ledger?.dataHomes.put(this.#row, { fsid: this.fsid, hasSeparateCopy });
  }

  /** Again whenever it has changed. */
  noteSample(sample: Sample): void {
    const record = { ...sample, fsid: this.fsid, change: sample.change };
    const row = this.ledger?.samples.put(this.#rowsBySample.get(sample), record);
    if (row !== undefined) this.#rowsBySample.set(sample, row);
  }

  dropSample(sample: Sample): void {
    this.#rowsBySample.get(sample)?.remove();
    this.#rowsBySample.delete(sample);
  }

  clear(): void {
    for (const sample of this.samples) this.dropSample(sample);
    this.#row?.remove();
  }
}
