/** Answers "will my I/O go direct, and if not, what do I change?", without mounting or writing. */
import { closeSync } from 'node:fs';
import { openFuseDevice } from '../fuse/mounting.js';
import { nativeHelper } from '../native/helper.js';
import { LAYOUT_NAMES, type LayoutName } from '../pnfs/driver.js';
import { describeProtection } from '../rpc/protection.js';
import { within } from '../support/async.js';
import { messageOf, UserError } from '../support/errors.js';
import { silentLogger } from '../support/log.js';
import { type OpenExport, openExport } from './export.js';
import { type FoundExport, findExports, layoutsOffered } from './export-list.js';
import { type FileLayout, layoutOf, offeredLayouts } from './inspection.js';
import type { MountOptions } from './options/settings.js';
import { isOnPath, isWithin } from './paths.js';
import { type Comparison, compareWithMds, readPages } from './probe.js';
import { barredLayouts, protectionOf, TRUST_THE_STORAGE_NETWORK } from './protection.js';
import type { Source } from './source.js';
import { missingDevices } from './storage.js';

export interface Check {
  readonly name: 'fuse' | 'server' | 'layouts' | 'devices' | 'mds';
  /** After a `warning` the export can be mounted. After a `failure` it cannot, or the check could not be made. */
  readonly outcome: 'ok' | 'warning' | 'failure';
  readonly finding: string;
  readonly remedy?: string;
}

export interface Diagnosis {
  readonly source: string;
  /** `yes` is given only once a device has been read. */
  readonly direct: 'yes' | 'likely' | 'unlikely' | 'no' | 'unknown';
  /** The layout types of the file's own file system, or else of the export and those found below it. */
  readonly offered: readonly string[];
  /** Looked for only where the source itself offers no layouts, and no file is named. */
  readonly exports: readonly FoundExport[];
  readonly checks: readonly Check[];
}

interface Verdict {
  readonly direct: Diagnosis['direct'];
  readonly checks: readonly Check[];
}

const PROBE_FILE = 'To be sure, add --file PATH, naming a file of the export that has data in it.';

const REMEDIES: Readonly<Record<LayoutName, string>> = {
  scsi: 'Attach the logical unit to this host, or name it with -o iscsi=iscsi://host/target/lun.',
  block: "Name the export's disk with -o device=PATH; this user must be able to read and write it.",
  flexfiles: 'Let this host reach the data servers, and export their storage to it.',
  files: 'Let this host reach the data servers.',
  objects: 'Let this host log in to the object storage devices over iSCSI.',
};

/**
 * `file` is a path within the export, or its full path on the server.
 * Without it no layout is asked for, since that can recall another client's.
 */
export async function diagnose(source: Source, options: MountOptions, file?: string): Promise<Diagnosis> {
  const host = checkFuse(options);
  let opened: OpenExport;
  try {
    opened = await openExport(source, { ...options, flags: ['ro'], smallFileBytes: 0, soft: true }, silentLogger);
  } catch (error) {
    return {
      source: source.text,
      direct: 'unknown',
      offered: [],
      exports: [],
      checks: [host, failed('server', error)],
    };
  }
  try {
    const { name, registration, lease } = opened.client;
    const finding = `${name} serves ${source.path} by NFS 4.${registration.minorVersion}, with a lease of ${lease.durationMs / 1000} s, under ${describeProtection(protectionOf(opened.client))}.`;
    const path = file !== undefined && isWithin(file, source.path) ? file.slice(source.path.length) : file;
    const { offered, exports } = await findOffers(opened, source, path);
    const { direct, checks } = await judge(opened, options, offered, path);
    return {
      source: source.text,
      direct: host.outcome === 'failure' ? 'unknown' : direct,
      offered,
      exports,
      checks: [host, { name: 'server', outcome: 'ok', finding }, ...checks],
    };
  } finally {
    await opened.close();
  }
}

/** A server's root, or an export with others below it, says nothing of the file systems that hold the files. */
async function findOffers(
  opened: OpenExport,
  source: Source,
  file: string | undefined,
): Promise<Pick<Diagnosis, 'offered' | 'exports'>> {
  const { client, fileSystem } = opened;
  const atRoot = { offered: offeredLayouts(opened), exports: [] };
  const path = Buffer.from(namesOf(file ?? '').join('/'));
  const look = fileSystem.withInodeAt(client.options.identity.credential, path, async ({ fileHandle }) => {
    if (file !== undefined) return { offered: await layoutsOffered(client, fileHandle), exports: [] };
    if (atRoot.offered.length > 0) return atRoot;
    const exports = await findExports(client, fileHandle, source.path);
    return { offered: [...new Set(exports.flatMap(({ offered }) => offered))], exports };
  });
  // The probe says what is wrong with a file that cannot be found.
  return look.catch(() => atRoot);
}

const namesOf = (path: string): string[] => path.split('/').filter((name) => name !== '' && name !== '.');

function failed(name: Check['name'], error: unknown): Check {
  if (!(error instanceof UserError)) throw error;
  return { name, outcome: 'failure', finding: error.message, remedy: error.remedy };
}

function checkFuse({ frontEnd }: MountOptions): Check {
  try {
    closeSync(openFuseDevice());
    if (process.geteuid?.() !== 0 && !isOnPath('fusermount3') && !isOnPath('fusermount')) {
      throw new UserError('an ordinary user cannot mount without fusermount3.', 'Install the package fuse3.');
    }
    if (frontEnd !== 'fuse-native' && nativeHelper() === undefined) {
      const remedy = 'Run "node native-helpers/build.js" in the package, or mount with -o frontend=fuse-native.';
      throw new UserError('the native helper is not built for this system.', remedy);
    }
    return { name: 'fuse', outcome: 'ok', finding: 'this user can mount through /dev/fuse.' };
  } catch (error) {
    return failed('fuse', error);
  }
}

async function judge(
  opened: OpenExport,
  options: MountOptions,
  offered: readonly string[],
  file: string | undefined,
): Promise<Verdict> {
  const barred = barredLayouts(offered, protectionOf(opened.client), options);
  const bars = Object.values(barred).map(
    (reason): Check => ({
      name: 'layouts',
      outcome: 'warning',
      finding: `${reason}.`,
      remedy: TRUST_THE_STORAGE_NETWORK,
    }),
  );
  const usable = options.layouts.filter((name) => offered.includes(name) && !(name in barred));
  if (usable.length === 0)
    return {
      direct: 'no',
      checks: bars.length > 0 ? bars : [{ name: 'layouts', outcome: 'warning', ...whyNone(offered) }],
    };
  const finding = `the export offers ${offered.join(', ')}; a mount would try ${usable.join(', then ')}.`;
  const { direct, checks } = file === undefined ? guess(usable, options) : await probe(opened, options, usable, file);
  return { direct, checks: [{ name: 'layouts', outcome: 'ok', finding }, ...bars, ...checks] };
}

function whyNone(offered: readonly string[]): { finding: string; remedy: string } {
  const known = LAYOUT_NAMES.filter((name) => offered.includes(name));
  if (known.length > 0) {
    const finding = `the export offers ${known.join(', ')}, which layouts= leaves out.`;
    return { finding, remedy: `Use layouts=${known.join(':')}, or no layouts= at all.` };
  }
  return {
    finding: offered.length === 0 ? 'the export offers no layouts.' : `the export offers only ${offered.join(', ')}.`,
    remedy: 'Turn on pNFS at the server. On Linux, export an XFS file system with the option "pnfs".',
  };
}

function guess(usable: readonly LayoutName[], options: MountOptions): Verdict {
  const missing = missingDevices(options).map((finding): Check => ({ name: 'devices', outcome: 'warning', finding }));
  const lacksDisk = (name: LayoutName): boolean =>
    (name === 'block' || name === 'scsi') && options.devices.length + options.luns.length === missing.length;
  const checks = usable.map((name): Check => {
    if (!lacksDisk(name)) return { name: 'devices', outcome: 'ok', finding: `${name}: its devices were not probed.` };
    const found = name === 'scsi' ? 'a local SCSI or NVMe disk' : 'a pNFS partition';
    const finding = `${name}: no disk is named, so only ${found} could serve.`;
    return { name: 'devices', outcome: 'warning', finding, remedy: REMEDIES[name] };
  });
  return { direct: usable.every(lacksDisk) ? 'unlikely' : 'likely', checks: [...missing, ...checks] };
}

async function probe(opened: OpenExport, options: MountOptions, usable: LayoutName[], file: string): Promise<Verdict> {
  const verdict = (
    direct: Verdict['direct'],
    outcome: Check['outcome'],
    finding: string,
    remedy?: string,
  ): Verdict => ({
    direct,
    checks: [{ name: 'devices', outcome, finding, remedy }],
  });
  const names = namesOf(file);
  const look = async (): Promise<[FileLayout, Comparison]> => {
    const layout = await layoutOf(opened, Buffer.from(names.join('/')));
    const pages = await readPages(opened, names, layout);
    return [layout, pages.length === 0 ? { kind: 'unproven' } : await compareWithMds(opened, names, layout, pages)];
  };
  let layout: FileLayout;
  let comparison: Comparison;
  try {
    [layout, comparison] = await within(4 * options.ioTimeoutMs, look(), () => new Error('it took too long'));
  } catch (error) {
    const remedy = 'Name a regular file that you can read, by its path from the root of the export.';
    return verdict('unknown', 'failure', `cannot probe ${file}: ${messageOf(error)}.`, remedy);
  }

  const { bytes, fallbacks, devices } = opened.pnfs.statistics.snapshot();
  if (layout.layout === 'mds' || bytes.read.mds > 0) {
    const reasons = layout.reason || Object.keys(fallbacks).join('; ');
    const remedy = usable.map((name) => `${name}: ${REMEDIES[name]}`).join('\n');
    return verdict('no', 'warning', `${file} goes through the MDS: ${reasons}.`, remedy);
  }
  const read = devices.filter((device) => device.read.bytes > 0).map(({ name }) => name);
  if (read.length === 0)
    return verdict('likely', 'ok', `${file} got a ${layout.layout} layout, but is empty.`, PROBE_FILE);
  const { direct, checks } = verdict(
    'yes',
    'ok',
    `${file} was read by its ${layout.layout} layout from ${read.join(', ')}.`,
  );
  return { direct, checks: [...checks, checkMds(file, comparison)] };
}

function checkMds(file: string, comparison: Comparison): Check {
  const name = 'mds';
  switch (comparison.kind) {
    case 'same':
      return { name, outcome: 'ok', finding: `${file} reads the same through the MDS.` };
    case 'unproven':
      return {
        name,
        outcome: 'ok',
        finding: `${file} is blank or changing where it was read, so the MDS was not proven to hold data.`,
      };
    case 'refused':
      return {
        name,
        outcome: 'warning',
        finding: `the MDS does not serve ${file}: ${comparison.reason}.`,
        remedy: 'A mount works, but nothing can stand in for a device that fails.',
      };
    case 'different':
      return {
        name,
        outcome: 'warning',
        finding: `the MDS and the devices give different bytes for ${file}, in the page at ${comparison.offset}.`,
        remedy:
          'What is written through this MDS may be lost. Do not use smallfile=, and mount only where the devices are in reach.',
      };
  }
}
