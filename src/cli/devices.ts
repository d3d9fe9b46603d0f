import type { Candidate } from '../storage/candidate.js';
import { DiskFinder, servesBlockLayouts } from '../storage/finder.js';
import type { LunAddress } from '../storage/iscsi/address.js';
import type { Chap } from '../storage/iscsi/chap.js';
import { Initiator } from '../storage/iscsi/initiator.js';
import { PNFS_PARTITION_TYPE } from '../storage/local/gpt.js';
import { type DesignatorText, describeDesignator } from '../storage/scsi/designators.js';
import { silentLogger } from '../support/log.js';
import { formatBytes } from './format.js';
import { print, printable, printJson } from './report.js';

const IO_TIMEOUT_MS = 10_000;

export interface DevicesRequest {
  readonly json: boolean;
  readonly devices: readonly string[];
  readonly luns: readonly LunAddress[];
  readonly initiator?: string | undefined;
  readonly chap?: Chap | undefined;
}

/** An entry of `devices --json`. */
interface DeviceReport {
  readonly name: string;
  readonly kind: string;
  readonly sizeBytes: number | null;
  readonly designators: readonly DesignatorText[];
  readonly paths: readonly string[];
  readonly partitionType: string | null;
  readonly pnfsPartition: boolean;
  readonly inUse: string | null;
  /** The layout types that a mount with the same options may use it for. */
  readonly layouts: readonly string[];
}

function reportOf(candidate: Candidate): DeviceReport {
  const { name, kind, size, designators, paths, partitionType, use } = candidate;
  const layouts = [...(designators.length > 0 ? ['scsi'] : []), ...(servesBlockLayouts(candidate) ? ['block'] : [])];
  return {
    name,
    kind,
    sizeBytes: size || null,
    designators: designators.map(describeDesignator),
    paths,
    partitionType: partitionType ?? null,
    pnfsPartition: partitionType === PNFS_PARTITION_TYPE,
    inUse: use ?? null,
    layouts: use === undefined ? layouts : [],
  };
}

function linesOf(report: DeviceReport): string[] {
  const { name, kind, sizeBytes, designators, paths, partitionType, pnfsPartition, inUse, layouts } = report;
  const row = (label: string, value: string): string => `  ${label.padEnd(12)}${value}`;
  return [
    `${name} (${kind}, ${sizeBytes === null ? 'size unknown' : formatBytes(sizeBytes)})`,
    ...designators.map(({ type, value }) => row('designator', `${type}.${value}`)),
    ...paths.map((path) => row('path', path)),
    ...(partitionType === null ? [] : [row('type', `${partitionType}${pnfsPartition ? ' (pNFS)' : ''}`)]),
    row('layouts', layouts.join(', ') || (inUse === null ? 'none, unless device= names it' : `none: it is ${inUse}`)),
  ];
}

/** `pnfs-mount devices`: the disks that this host can see. It opens none for writing, and registers no key. */
export async function devices(request: DevicesRequest): Promise<void> {
  const common = { ioTimeoutMs: IO_TIMEOUT_MS, log: silentLogger };
  const initiator = new Initiator({ name: request.initiator, chap: request.chap, ...common });
  const finder = new DiskFinder({ devices: request.devices, luns: request.luns, initiator, ...common });
  const { candidates, problems } = await finder.survey().finally(() => finder.close());
  const reports = candidates.map(reportOf);
  if (request.json) {
    printJson({ devices: reports, problems });
    return;
  }
  print(reports.length === 0 ? ['No disks found.'] : reports.flatMap(linesOf));
  for (const problem of problems) process.stderr.write(printable(`pnfs-mount: ${problem}\n`));
}
