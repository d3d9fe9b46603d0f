/** The manual names files, headings and messages. None of them may change without it. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const exists = (path) => existsSync(join(ROOT, path));
const captures = (text, pattern) => [...text.matchAll(pattern)].map(([, capture]) => capture);
const filesIn = (folder, ending) =>
  readdirSync(join(ROOT, folder), { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => join(folder, name));

const PAGES = ['README.md', 'test/lab/README.md', ...filesIn('docs', '.md')];

/** A path from the root of the project. One with a wildcard or a PLACEHOLDER is cut to the folder before that. */
const PATH = /(?<![\w./-])((?:\.ci|bench|bin|deploy|docs|native-helpers|scripts|src|systemd|test)\/[\w@./*-]*[\w/*])/g;
const withoutPattern = (path) => path.replace(/\/([^/]*\*|[A-Z]+(\/|$)).*/, '');

const withoutBlocks = (text) => text.replace(/^```.*?^```/gms, '').replace(/^ {4}.*/gm, '');
const proseOf = (page) => withoutBlocks(read(page)).replace(/`[^`]*`/g, '');

const linksOf = (page) =>
  [...captures(proseOf(page), /\]\(([^)]+)\)/g), ...captures(proseOf(page), /^\[.+\]: (\S+)/gm)].filter(
    (link) => !/^[a-z]+:/.test(link),
  );

const anchorsOf = (page) =>
  captures(withoutBlocks(read(page)), /^#+ (.*)/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

function isBroken(page, link) {
  const [path, anchor] = link.split('#');
  const target = path === '' ? page : join(dirname(page), path);
  return !exists(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
}

for (const page of PAGES) {
  const paths = captures(read(page), PATH).map(withoutPattern);
  const labels = captures(proseOf(page), /\[([\w-]+\/[\w-]+)\](?![(:])/g);
  t.same(
    {
      paths: paths.filter((path) => !exists(path)),
      links: linksOf(page).filter((link) => isBroken(page, link)),
      labels: labels.filter((label) => !read(page).includes(`\n[${label}]: `)),
    },
    { paths: [], links: [], labels: [] },
    `all that ${page} names exists`,
  );
}

t.same(
  PAGES.filter((page) => page !== 'README.md' && !linksOf('README.md').includes(page)),
  [],
  'the README leads to every page',
);

t.test('the messages in the troubleshooting page are those of the source', async (t) => {
  const source = filesIn('src', '.ts').map(read).join('\n');
  const firstCells = captures(read('docs/troubleshooting.md'), /^\| (`[^|]*`) \|/gm);
  const pieces = firstCells.flatMap((cell) => captures(cell, /`([^`]+)`/g)).flatMap((message) => message.split('...'));
  t.ok(pieces.length > 50, 'they were found');
  t.same(
    pieces.filter((piece) => !source.includes(piece.trim())),
    [],
  );
});
