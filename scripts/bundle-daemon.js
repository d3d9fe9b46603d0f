/** Makes dist/cli/daemon.bundle.js: all that a daemon in the background imports as it starts. src/cli/bundle.ts loads it. */
import { readFileSync } from 'node:fs';
import { build } from 'esbuild';
import { BUNDLING, LATE_CALL, replace } from './bundling.js';
import { ROOT } from './project.js';

/** Modules find the package's files two folders above their own, and so must the bundle. */
const BUNDLE = 'dist/cli/daemon.bundle.js';
const DYNAMIC_IMPORT = /\bimport\(('\.[^']+')\)/g;

/** Late code comes from the pack. Any other dynamic import would have esbuild wrap each module beneath it in a function. */
function withStaticImports({ path }) {
  const imports = [];
  const source = readFileSync(path, 'utf8')
    .replace(LATE_CALL, (call, label) => (label === undefined ? call : `late('${label}')`))
    .replace(DYNAMIC_IMPORT, (_, wanted) => {
      const name = `imported${imports.length}`;
      imports.push(`import * as ${name} from ${wanted};`);
      return `Promise.resolve(${name})`;
    });
  return { contents: [...imports, source].join('\n') };
}

/** `shared` are the paths of the modules that late code imports. */
export async function bundleDaemon(shared) {
  const contents = `import { holdLateCode } from './dist/support/late.js';
    export * from './dist/cli/daemon-life.js';
    ${shared.map((path, index) => `import * as shared${index} from './${path}';`).join('\n')}
    const sharedByPath = { ${shared.map((path, index) => `'${path}': shared${index}`)} };
    await holdLateCode((path) => sharedByPath[path]);`;
  const { outputFiles } = await build({
    ...BUNDLING,
    stdin: { contents, resolveDir: ROOT },
    packages: 'external',
    plugins: [{ name: 'static', setup: ({ onLoad }) => onLoad({ filter: /\.js$/ }, withStaticImports) }],
  });
  replace(BUNDLE, Buffer.from(outputFiles[0].contents));
}
