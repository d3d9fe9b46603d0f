import { LAYOUT_NAMES } from '../../pnfs/driver.js';
import { ExitCode, UserError } from '../../support/errors.js';
import { didYouMean } from '../suggest.js';
import { DEFAULT_MOUNT_OPTIONS, type MountOptions } from './settings.js';
import { HARMLESS, RULES, type Rule } from './table.js';
import { checkTlsOptions } from './tls.js';
import { BadOption } from './values.js';

interface Item {
  readonly name: string;
  readonly value: string | undefined;
}

/** A value in double quotes holds commas, as for mount(8); so does `\,`, as for FUSE. Any other quote is text. */
const ITEM = /([^,=]*)(?:=(?:"([^"]*)"\s*(?=,|$)|((?:\\,|[^,])*)))?(?:,|$)/g;

/** Reads lists such as `ro,vers=4.1`. Of two options that disagree, the later wins. */
export function parseOptions(lists: readonly string[]): MountOptions {
  const items = lists.flatMap(split);
  const isSloppy = items.some(({ name }) => name === 'sloppy');
  let options = DEFAULT_MOUNT_OPTIONS;
  for (const item of items) {
    const rule = /^x-/i.test(item.name) ? HARMLESS : RULES.get(item.name);
    if (rule !== undefined) options = { ...options, ...apply(rule, item, options) };
    else if (!isSloppy) throw unknown(item);
  }
  if ((options.chapUser === undefined) !== (options.chapFile === undefined)) {
    throw usage('CHAP needs both a user and a secret.', 'Give chapuser=NAME and chapfile=PATH, or neither.');
  }
  if (options.allowOther && options.frontEnd === 'fuse-native') {
    const cause = 'frontend=fuse-native cannot tell one user from another, so it is refused with allow_other.';
    throw usage(cause, 'Remove one of the two.');
  }
  checkTlsOptions(options);
  return options;
}

/** A list of only those options that have one of these names. It refuses a value with a special character. */
export const pickOptions = (lists: readonly string[], names: readonly string[]): string =>
  lists
    .flatMap(split)
    .filter(({ name }) => names.includes(name))
    .map(({ name, value }) => {
      if (value === undefined) return name;
      if (/^[\w.:%/@+[\]-]*$/.test(value)) return `${name}=${value}`;
      const cause = `the value of ${name}, ${JSON.stringify(value)}, has a character that cannot be kept in a volume's id.`;
      throw usage(cause, 'Use only ASCII letters, digits and . : % / @ + [ ] _ -');
    })
    .join(',');

function split(list: string): Item[] {
  return [...list.matchAll(ITEM)]
    .map(([, name = '', quoted, plain]) => ({
      name: name.trim(),
      value: quoted ?? plain?.replaceAll('\\,', ',').trim(),
    }))
    .filter(({ name, value }) => name !== '' || value !== undefined);
}

function apply(rule: Rule, { name, value }: Item, options: MountOptions): Partial<MountOptions> {
  try {
    if (rule.takesValue === true && !value) throw new BadOption('needs a value', `Write ${name}=VALUE.`);
    if (rule.takesValue === false && value !== undefined) throw new BadOption('takes no value', `Write ${name} alone.`);
    return rule.apply(value ?? '', options);
  } catch (error) {
    if (!(error instanceof BadOption)) throw error;
    const written = value === undefined ? name : `${name}=${value}`;
    throw usage(`the option ${JSON.stringify(written)} ${error.message}.`, error.remedy);
  }
}

/** The value is left out: it may be a secret that was put in the wrong place. */
function unknown({ name }: Item): UserError {
  const listSeparator = (LAYOUT_NAMES as readonly string[]).includes(name) ? 'Separate layout types with colons. ' : '';
  const hint = listSeparator || didYouMean(name, [...RULES.keys()]);
  return usage(`unknown option ${JSON.stringify(name)}.`, `${hint}"pnfs-mount --help" lists the main options.`);
}

const usage = (cause: string, remedy: string): UserError => new UserError(cause, remedy, ExitCode.usage);
