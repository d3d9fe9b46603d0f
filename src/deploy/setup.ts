/** Puts the mount helper, the units and the man page where the system looks for them, and takes them away again. */
import {
  lstatSync,
  mkdirSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ExitCode, messageOf, systemCodeOf, UserError } from '../support/errors.js';

const PACKAGE = fileURLToPath(new URL('../..', import.meta.url));
const ENTRY = join(PACKAGE, 'bin/pnfs-mount.js');

/** Neither mount(8) nor systemd has the PATH on which the user found Node, so both are named in full. */
export const COMMAND = [process.execPath, ENTRY] as const;

/** Only a file that says this is ever replaced or removed. */
const MARK = 'Written by "pnfs-mount setup", which will replace it.';

const DRAIN_UNIT = 'pnfs-mount-drain.service';
const UNITS = ['pnfs-mount@.service', DRAIN_UNIT, 'pnfs-mount-csi.service', 'pnfs-mount-exporter.service'];
const GENERATOR = 'pnfs-mount-generator';
const EXAMPLES = ['mnt-data.mount', 'mnt-data.automount', 'example.conf'];

type Item = { readonly path: string } & ({ readonly text: string; readonly mode?: number } | { readonly link: string });

const shellWord = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`;

/** systemd.service(5), under "Command lines". Variables are not expanded in the first word. */
const unitWord = (word: string, index: number): string =>
  JSON.stringify(word).replace(index === 0 ? /%/g : /[%$]/g, '$&$&');

const packaged = (path: string): string => readFileSync(join(PACKAGE, path), 'utf8');

const launcher = (path: string, ...flags: string[]): Item => ({
  path,
  text: `#!/bin/sh\n# ${MARK}\nexec ${[...COMMAND.map(shellWord), ...flags].join(' ')} "$@"\n`,
  mode: 0o755,
});

/**
 * `umount -f` frees the callers that wait, and at once finds the mount busy with them. The daemon then detaches it, and
 * this helper of umount(8) waits for that. Every other unmount goes through unchanged.
 */
export const UNMOUNT_HELPER = `#!/bin/sh
# ${MARK}
PATH=/usr/sbin:/usr/bin:/sbin:/bin
[ "$(id -u)" = 0 ] || exec umount -i "$@"
forced=
for word; do [ "$word" = -f ] && forced=yes; done
[ "$forced" ] || exec umount -ic "$@"
mounts() { findmnt -Cno ID -M "$1"; }
before=$(mounts "$1")
complaint=$(umount -ic "$@" 2>&1) && exit
status=$?
for try in $(seq 50); do
  [ "$(mounts "$1")" = "$before" ] || exit 0
  sleep 0.1
done
umount -ic "$@" 2>/dev/null && exit
echo "$complaint" >&2
exit $status
`;

/**
 * mount(8) prefers this to mount.fuse3, which does not tell pnfs-mount that it was run for fstab. What root mounts is
 * for every user, as with the type pnfs. Nor, under drop_privileges, does it name the directory.
 */
export const FUSE_TYPE_HELPER = `#!/bin/sh
# ${MARK}
PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
source=$1 directory=$2
shift 2
export PNFS_MOUNT_MOUNTED_ON="$directory"
case "$(id -u) $*" in
  *[\\ ,]noallow_other* | *[\\ ,]frontend=fuse-native* | *[\\ ,]setuid=*) ;;
  '0 '*) set -- -o allow_other "$@" ;;
esac
exec "$(command -v mount.fuse3 || echo mount.fuse)" "$source" "$directory" -t fuse.pnfs-mount "$@"
`;

const generator = (path: string): Item => ({
  path,
  text: packaged(`systemd/${GENERATOR}`).replace('\n', `\n# ${MARK}\n`),
  mode: 0o755,
});

function systemdFile(directory: string, name: string): Item {
  const text = packaged(`systemd/${name}`).replaceAll('/usr/bin/env pnfs-mount', () => COMMAND.map(unitWord).join(' '));
  return { path: join(directory, name), text: `# ${MARK}\n${text}` };
}

function itemsFor(prefix: string | undefined): Item[] {
  const under = (path: string): string => join(prefix ?? '/usr/local', path);
  const units = under('lib/systemd/system');
  const items = [
    // mount(8) looks for helpers in /sbin alone.
    launcher(join(prefix ?? '/', 'sbin/mount.pnfs'), '--mount-helper'),
    { path: join(prefix ?? '/', 'sbin/umount.fuse.pnfs-mount'), text: UNMOUNT_HELPER, mode: 0o755 },
    { path: join(prefix ?? '/', 'sbin/mount.fuse.pnfs-mount'), text: FUSE_TYPE_HELPER, mode: 0o755 },
    // mount.fuse3 looks for this on the shell's default PATH.
    launcher(under('sbin/pnfs-mount')),
    ...UNITS.map((name) => systemdFile(units, name)),
    { path: join(units, 'remote-fs.target.wants', DRAIN_UNIT), link: `../${DRAIN_UNIT}` },
    generator(under(`lib/systemd/system-generators/${GENERATOR}`)),
    ...EXAMPLES.map((name) => systemdFile(under('share/doc/pnfs-mount'), name)),
    { path: under('share/man/man8/pnfs-mount.8'), text: `.\\" ${MARK}\n${packaged('docs/pnfs-mount.8')}` },
    { path: under('share/man/man8/mount.pnfs.8'), link: 'pnfs-mount.8' },
  ];
  return items.filter(({ path }) => !isNpmLink(path));
}

/** Where sbin and bin are one directory, npm's own link to the command may be there already. */
function isNpmLink(path: string): boolean {
  try {
    return path.endsWith('/pnfs-mount') && realpathSync(path) === ENTRY;
  } catch {
    return false;
  }
}

function ownerOf(item: Item): 'nobody' | 'us' | 'another' {
  const found = lstatSync(item.path, { throwIfNoEntry: false });
  if (found === undefined) return 'nobody';
  const isOurs =
    'link' in item
      ? found.isSymbolicLink() && readlinkSync(item.path) === item.link
      : found.isFile() && readFileSync(item.path, 'utf8').includes(MARK);
  return isOurs ? 'us' : 'another';
}

/** By renaming, so that a mount at the same moment finds a whole helper. */
function write(item: Item): void {
  const fresh = `${item.path}.pnfs-mount-new`;
  mkdirSync(dirname(item.path), { recursive: true });
  rmSync(fresh, { force: true });
  if ('link' in item) symlinkSync(item.link, fresh);
  else writeFileSync(fresh, item.text, { flag: 'wx', mode: item.mode ?? 0o644 });
  renameSync(fresh, item.path);
}

/** Every user must be able to read what is installed, whatever root's umask is. */
function changingFiles(change: () => Item[]): string[] {
  const mask = process.umask(0o022);
  try {
    return change().map(({ path }) => path);
  } catch (error) {
    if (systemCodeOf(error) === undefined) throw error;
    const remedy = 'Run as root, or give --prefix a directory that you can write.';
    throw new UserError(`setup failed: ${messageOf(error)}.`, remedy, ExitCode.system);
  } finally {
    process.umask(mask);
  }
}

/** Gives the paths that it wrote. */
export const install = (prefix: string | undefined): string[] =>
  changingFiles(() => {
    const items = itemsFor(prefix);
    const taken = items.find((item) => ownerOf(item) === 'another');
    if (taken !== undefined) {
      const cause = `${taken.path} exists, and was not written by pnfs-mount. Nothing was installed.`;
      throw new UserError(cause, 'Move it away, or use another --prefix.', ExitCode.system);
    }
    items.forEach(write);
    return items;
  });

/** Gives the paths that it removed. */
export const uninstall = (prefix: string | undefined): string[] =>
  changingFiles(() => {
    const items = itemsFor(prefix).filter((item) => ownerOf(item) === 'us');
    for (const { path } of items) rmSync(path);
    return items;
  });
