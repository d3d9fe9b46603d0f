import { readFileSync } from 'node:fs';

export interface MountEntry {
  readonly mountPoint: string;
  /** As `major:minor`. */
  readonly device: string;
  /** The directory of the file system that is seen at the mount point: `/`, except in a bind mount. */
  readonly root: string;
  readonly type: string;
  readonly source: string;
  readonly options: readonly string[];
  /** The file system's own options, such as `user_id=0`. */
  readonly superOptions: readonly string[];
}

const unescapeOctal = (field = ''): string =>
  field.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(Number.parseInt(code, 8)));

/** A line of /proc/PID/mountinfo: six fields, any number of tags, a dash, and three more (proc(5)). */
function parseLine(line: string): MountEntry {
  const fields = line.split(' ');
  const [type, source, superOptions = ''] = fields.slice(fields.indexOf('-', 6) + 1);
  return {
    mountPoint: unescapeOctal(fields[4]),
    device: fields[2] ?? '',
    root: unescapeOctal(fields[3]),
    type: unescapeOctal(type),
    source: unescapeOctal(source),
    options: fields[5]?.split(',') ?? [],
    superOptions: superOptions.split(','),
  };
}

export const parseMountTable = (text: string): MountEntry[] => text.split('\n').filter(Boolean).map(parseLine);

/** The mounts that this process sees, oldest first. Reading it touches none of them. */
export function readMountTable(): MountEntry[] {
  return parseMountTable(readFileSync('/proc/self/mountinfo', 'utf8'));
}

/** The topmost mount at `path`. */
export const mountAt = (path: string): MountEntry | undefined =>
  readMountTable().findLast(({ mountPoint }) => mountPoint === path);
