import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { DiskUnit } from '../../dist/sandbox/iscsi/disk-unit.js';
import { IscsiTarget } from '../../dist/sandbox/iscsi/target.js';
import { Server } from '../../dist/sandbox/server.js';
import { DiskFinder } from '../../dist/storage/finder.js';
import { Initiator } from '../../dist/storage/iscsi/initiator.js';
import { silentLogger } from '../../dist/support/log.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const hex = (text) => Buffer.from(text.replace(/\s/g, ''), 'hex');
export const open = () => {};

export const NAA = { codeSet: 1, type: 3, value: hex('60014050123456789abcdef012345678') };

/** A descriptor of VPD page 0x83, and the page. */
export const descriptor = ({ codeSet, type, value }, association = 0) =>
  Buffer.concat([Buffer.of(codeSet, (association << 4) | type, 0, value.length), value]);

export function identificationPage(...descriptors) {
  const body = Buffer.concat(descriptors);
  return Buffer.concat([Buffer.of(0, 0x83, body.length >> 8, body.length & 255), body]);
}

export function useDirectory(t, parent = tmpdir()) {
  const directory = mkdtempSync(join(parent, 'pnfs-storage-'));
  t.teardown(() => rmSync(directory, { recursive: true }));
  return directory;
}

/** A host for scans to look at. Keys are paths under sys/class/block, or under the root if they start with a slash. */
export function useHost(t, files = {}) {
  const root = useDirectory(t);
  for (const [name, contents] of Object.entries(files)) {
    const path = join(root, name.startsWith('/') ? '' : 'sys/class/block', name);
    mkdirSync(dirname(path), { recursive: true });
    if (contents.link === undefined || typeof contents === 'string') writeFileSync(path, contents);
    else symlinkSync(contents.link, path);
  }
  return root;
}

/** A finder that sees none of this machine's disks. */
export function useFinder(
  t,
  { devices = [], luns = [], root = useHost(t), ioTimeoutMs = 20_000, log = silentLogger, ...identity } = {},
) {
  const initiator = new Initiator({ ...identity, ioTimeoutMs, log });
  const finder = new DiskFinder({ devices, luns, initiator, ioTimeoutMs, log, root });
  t.teardown(() => finder.close());
  return finder;
}

const TARGET_NAME = 'iqn.2025-01.com.example:disk';

/** The sandbox's iSCSI target, in this process, with one disk in memory. */
export async function useTarget(
  t,
  { size = 4 * MiB, sectorSize, maxSectors, identification = descriptor(NAA), name = TARGET_NAME, ...settings } = {},
) {
  const bytes = Buffer.alloc(size);
  const storage = {
    read: (offset, into) => bytes.copy(into, 0, offset),
    write: (offset, data) => data.copy(bytes, offset),
  };
  const unit = new DiskUnit({ storage, size, sectorSize, maxSectors, identification });
  const server = new Server('target');
  const target = new IscsiTarget(server, name, [unit], settings);
  const lun = { ...(await target.listen()), targetName: target.name, lun: 0 };
  t.teardown(() => server.kill());
  return { bytes, unit, server, target, lun, count: (operation) => server.counters.operations[operation] ?? 0 };
}

export async function readBack(disk, offset, length) {
  const into = Buffer.alloc(length, 0xee);
  await disk.read(offset, into, open);
  return into;
}

/** A logger that keeps its lines. */
export function recordingLogger() {
  const lines = [];
  const record = (...parts) => lines.push(parts);
  return { lines, error: record, warn: record, info: record, debug: record };
}

/** The GUID partition table of a disk of 1 MiB. Each entry is `[type as on the disk, first sector, last sector]`. */
export function partitionTable(entries) {
  const crc32 = (bytes) => gzipSync(bytes).subarray(-8, -4);
  const start = Buffer.alloc(34 * 512);
  const [header, table] = [start.subarray(512, 512 + 92), start.subarray(1024)];
  for (const [index, [type, first, last]] of entries.entries()) {
    type.copy(table, 128 * index);
    table.writeBigUInt64LE(BigInt(first), 128 * index + 32);
    table.writeBigUInt64LE(BigInt(last), 128 * index + 40);
  }
  header.write('EFI PART\0\0\x01\0\x5c', 'latin1');
  // The header's own sector, the first and last usable ones, and the table's.
  for (const [at, sector] of [
    [24, 1n],
    [40, 34n],
    [48, 2000n],
    [72, 2n],
  ])
    header.writeBigUInt64LE(sector, at);
  hex('00000200 eeffffff 01000000 ff070000').copy(start, 446);
  start.writeUInt16LE(0xaa55, 510);
  header.writeUInt32LE(128, 80);
  header.writeUInt32LE(128, 84);
  crc32(table).copy(header, 88);
  crc32(header).copy(header, 16);
  return start;
}

export const PNFS_TYPE = hex('692ab7e5 e523 4d4b b176 16532674fc34');
export const LINUX_TYPE = hex('af3dc60f 8384 7247 8e79 3d69d8477de4');
