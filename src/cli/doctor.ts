/** `pnfs-mount doctor`: runs the diagnosis, and puts it into words. */
import { isIPv6 } from 'node:net';
import { type Check, type Diagnosis, diagnose } from '../mount/diagnosis.js';
import { isOnDisks } from '../mount/drivers.js';
import { parseOptions } from '../mount/options/parse.js';
import type { MountOptions } from '../mount/options/settings.js';
import { parseSource } from '../mount/source.js';
import { readStorageSettings } from '../mount/storage.js';
import { SMALL_FILE_BYTES } from '../pnfs/mds-service.js';
import { ExitCode } from '../support/errors.js';
import { formatBytes, table } from './format.js';
import { print, printJson } from './report.js';

export interface DoctorFlags {
  readonly options: readonly string[];
  readonly file?: string;
  readonly json?: boolean;
}

const TO_BE_SURE = "To be sure, add --file PATH, which can recall another client's layout of that file.";

const ANSWERS: Readonly<Record<Diagnosis['direct'], string>> = {
  yes: 'Yes: I/O will go direct.',
  likely: `Probably: I/O will go direct if this host can reach the devices.\n${TO_BE_SURE}`,
  unlikely: `Probably not: I/O will go through the MDS until this host has the disk.\n${TO_BE_SURE}`,
  no: 'No: I/O will go through the MDS. The mount works, only not in parallel.',
  unknown: 'Whether I/O will go direct cannot be told until the failure above is mended.',
};

const UNGUARDED_USERS: Check = {
  name: 'fuse',
  outcome: 'warning',
  finding: "with allow_other alone, users can reach each other's sockets and FIFOs, and fs.protected_symlinks is off.",
  remedy: 'On a host with several users, add -o default_permissions, unless ACLs grant more than modes show.',
};

/** A host alone stands for its root, below which the exports are found. */
function asSource(text: string): string {
  if (isIPv6(text)) return `[${text}]:/`;
  return /^([^:/]+|\[[^\]]*\]):?$/.test(text) ? `${text.replace(/:$/, '')}:/` : text;
}

export async function doctor(source: string, flags: DoctorFlags): Promise<void> {
  const options = parseOptions(flags.options);
  await readStorageSettings(options);
  const found = await diagnose(parseSource(asSource(source)), options, flags.file);
  const advice = options.allowOther && !options.kernelChecksModes ? [UNGUARDED_USERS] : [];
  const diagnosis = { ...found, checks: [...found.checks, ...advice] };
  if (flags.json) printJson(diagnosis);
  else print(render(diagnosis, options.smallFileBytes ?? usualSmallFileBytes(diagnosis, options)));
  if (diagnosis.checks.some(({ outcome }) => outcome === 'failure')) process.exitCode = ExitCode.mountFailed;
}

function usualSmallFileBytes({ offered }: Diagnosis, { layouts }: MountOptions): number {
  const best = layouts.find((name) => offered.includes(name));
  return best !== undefined && isOnDisks(best) ? SMALL_FILE_BYTES : 0;
}

function renderExports({ exports }: Diagnosis): string[] {
  const rows = exports.map(({ path, offered, problem }) => [path, problem ?? (offered.join(', ') || 'none')]);
  return rows.length === 0 ? [] : [...table('ll', [['EXPORT', 'LAYOUTS'], ...rows]), ''];
}

function render(diagnosis: Diagnosis, smallFileBytes: number): string[] {
  const { checks, direct } = diagnosis;
  const rows = checks.flatMap(({ name, outcome, finding, remedy }) => [
    [outcome, name, finding],
    ...(remedy?.split('\n') ?? []).map((line) => ['', '', line]),
  ]);
  const hasSmallFiles =
    (direct === 'yes' || direct === 'likely') &&
    smallFileBytes > 0 &&
    !checks.some(({ name, outcome }) => name === 'mds' && outcome !== 'ok');
  const note = `Files of up to ${formatBytes(smallFileBytes)} go through the MDS, which is quicker for them (smallfile=).`;
  return [...table('lll', rows), '', ...renderExports(diagnosis), ANSWERS[direct], ...(hasSmallFiles ? [note] : [])];
}
