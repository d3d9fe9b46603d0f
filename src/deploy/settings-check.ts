/**
 * Catches settings of the sidecar that would be ignored or misread in silence. systemd reads a unit's file, and passes
 * on neither the lines that it cannot read nor the fact that a value ended in a comment, so the file is read again here.
 */
import { accessSync, constants, readFileSync } from 'node:fs';
import { didYouMean } from '../mount/suggest.js';
import { ExitCode, UserError } from '../support/errors.js';

const PREFIX = 'PNFS_MOUNT_';
const NAMES = [
  'SOURCE',
  'DIR',
  'OPTIONS',
  'HEALTH',
  'METRICS',
  'RUNTIME_DIR',
  'SYSROOT',
  'NODE_ID',
  'MOUNTER',
  'SETTINGS',
  'HOLDER',
];

/** Kubernetes makes these for a Service whose name begins with pnfs-mount. */
const OF_A_SERVICE = /_(SERVICE_HOST|(SERVICE_)?PORT(_.*)?)$/;

const usage = (cause: string, remedy: string): UserError => new UserError(cause, remedy, ExitCode.usage);

/** Only a near miss is refused, because people may keep variables of their own under the prefix. */
function checkName(name: string, where: string): void {
  const rest = name.toUpperCase().slice(PREFIX.length);
  if (
    !name.toUpperCase().startsWith(PREFIX) ||
    OF_A_SERVICE.test(name) ||
    NAMES.some((known) => name === PREFIX + known)
  )
    return;
  if (
    !NAMES.includes(rest) &&
    didYouMean(
      rest.toLowerCase(),
      NAMES.map((known) => known.toLowerCase()),
    ) === ''
  )
    return;
  const remedy = `The settings are ${NAMES.slice(0, 5)
    .map((known) => PREFIX + known)
    .join(', ')}.`;
  throw usage(`${where} has the unknown setting ${name}.`, remedy);
}

function checkValue(name: string, value: string, where: string): void {
  const unquoted = value.replace(/^"(\\.|[^"\\])*"|^'[^']*'/, '');
  // A backslash at the end carries the value on to the next line.
  if (/^["']/.test(value) && unquoted === value && !value.endsWith('\\')) {
    throw usage(`${where} opens a quote and does not close it.`, 'Close it on the same line.');
  }
  if (/\s[#;]/.test(unquoted)) {
    const remedy = 'Put the comment on a line of its own. If it is part of the value, put the value in quotes.';
    throw usage(`${where} ends in a comment, which systemd takes for part of ${name}.`, remedy);
  }
  if (/^[\u2018-\u201F]/.test(value)) {
    throw usage(`${where} has curly quotes, which systemd takes for part of ${name}.`, 'Use straight ones, or none.');
  }
  // The directory would be made under that very name.
  if (name === `${PREFIX}DIR` && /^"?~|^(?!').*\$[{A-Za-z_]/.test(value)) {
    const remedy = 'Write the path in full. If that is its real name, put it in single quotes.';
    throw usage(`${where} has a ~ or a variable, which systemd does not expand.`, remedy);
  }
}

function checkLine(line: string, where: string, environment: NodeJS.ProcessEnv): void {
  const [, before, name = '', sign, value = ''] = /^([^#;=]*?)(pnfs_mount_\w+)\s*(=?)\s*(.*)/i.exec(line) ?? [];
  if (before === undefined) return;
  if (before.includes('\uFEFF')) {
    throw usage(
      `${where} begins with a byte-order mark, so systemd ignores it.`,
      'Save the file as UTF-8 without one.',
    );
  }
  if (/[^ \t]/.test(before))
    throw usage(`${where} has text before ${name}, so systemd ignores it.`, 'Write NAME=value alone.');
  if (!sign) throw usage(`${where} has no = after ${name}, so systemd ignores it.`, 'Write NAME=value.');
  checkName(name, where);
  checkValue(name, value, where);
  if (environment[name] === undefined) {
    const remedy = 'Look above it for a line that ends in a backslash, or a quote that is not closed.';
    throw usage(`systemd has not read ${name} from ${where}.`, remedy);
  }
}

function checkFile(path: string, environment: NodeJS.ProcessEnv): void {
  const text = readFileSync(path, 'utf8');
  if (text.includes('\0')) throw usage(`${path} is not plain text: it may be in UTF-16.`, 'Save it as UTF-8.');
  for (const [index, line] of text.split(/\r\n?|\n/).entries())
    checkLine(line, `line ${index + 1} of ${path}`, environment);
}

export function checkSettings(environment: NodeJS.ProcessEnv): void {
  const path = environment.PNFS_MOUNT_SETTINGS;
  // A unit with User= may be unable to read the file that systemd has read for it.
  if (path && isReadable(path)) checkFile(path, environment);
  for (const name of Object.keys(environment)) checkName(name, 'the environment');
}

function isReadable(path: string): boolean {
  try {
    accessSync(path, constants.R_OK);
    return true;
  } catch {
    return false;
  }
}
