/**
 * A compile cache for Node 20, which lacks NODE_COMPILE_CACHE. The suite starts about a thousand Node processes, and
 * each would compile the same files again. Node's own loader takes no cached code, so this preload runs a program of
 * the project through `node:vm` instead: the same files, unchanged, and still as ES modules.
 */
const { createHash } = require('node:crypto');
const { readFileSync, renameSync, writeFileSync } = require('node:fs');
const Module = require('node:module');
const { dirname, join } = require('node:path');
const { pathToFileURL } = require('node:url');
const { cachedDataVersionTag, setFlagsFromString } = require('node:v8');
const { Script, SourceTextModule, SyntheticModule } = require('node:vm');

const { NODE_COMPILE_CACHE: CACHE } = process.env;
const ROOT = join(__dirname, '../..');

/** Code that comes from a cache has lost its way to `import()`. */
const isCacheable = (source) => !source.includes('import(');

/** `compile` is given the cached code, if there is any. */
function cached(name, source, compile) {
  if (!isCacheable(source)) return compile();
  const path = join(CACHE, createHash('sha1').update(`${cachedDataVersionTag()} ${name} ${source}`).digest('hex'));
  try {
    return compile(readFileSync(path));
  } catch {
    // Otherwise the cache would hold only the top level, and no function.
    setFlagsFromString('--no-lazy');
    const compiled = compile();
    setFlagsFromString('--lazy');
    store(path, compiled.createCachedData());
    return compiled;
  }
}

function store(path, code) {
  try {
    writeFileSync(`${path}.${process.pid}`, code);
    renameSync(`${path}.${process.pid}`, path);
  } catch {
    // A process of another user does without.
  }
}

function cacheCommonJs() {
  const compileAsUsual = Module.prototype._compile;
  Module.prototype._compile = function (source, filename, ...rest) {
    if (!isCacheable(source)) return compileAsUsual.call(this, source, filename, ...rest);
    const script = cached(filename, source, (cachedData) => new Script(Module.wrap(source), { filename, cachedData }));
    const require = Object.assign((id) => this.require(id), { resolve: (id) => Module._resolveFilename(id, this) });
    return script.runInThisContext().call(this.exports, this.exports, require, this, filename, dirname(filename));
  };
}

function ownModule(url) {
  const source = readFileSync(new URL(url), 'utf8');
  const options = {
    identifier: url,
    initializeImportMeta: (meta) => Object.assign(meta, { url }),
    importModuleDynamically: (specifier) => load(specifier, url),
  };
  return cached(url, source, (cachedData) => new SourceTextModule(source, { ...options, cachedData }));
}

/** A package in its CommonJS form, or one of Node's own modules. */
function requiredModule(name) {
  const exported = require(name);
  const valueByName = { default: exported, ...exported };
  const module = new SyntheticModule(Object.keys(valueByName), () => {
    for (const [key, value] of Object.entries(valueByName)) module.setExport(key, value);
  });
  return module;
}

const moduleByName = new Map();

function moduleFor(specifier, parentUrl) {
  const isOwn = /^(\.|\/|file:)/.test(specifier);
  const name = isOwn ? new URL(specifier, parentUrl).href : specifier;
  if (!moduleByName.has(name)) moduleByName.set(name, isOwn ? ownModule(name) : requiredModule(name));
  return moduleByName.get(name);
}

/** Two graphs that share a module cannot be linked at once. */
let linking = Promise.resolve();

async function load(specifier, parentUrl) {
  const module = moduleFor(specifier, parentUrl);
  const link = () => module.status === 'unlinked' && module.link((name, parent) => moduleFor(name, parent.identifier));
  linking = linking.then(link, link);
  await linking;
  await module.evaluate();
  return module;
}

/** As in Node, a program that throws is ended by its error, and one that waits for what cannot come ends with 13. */
function runMain(path) {
  const failUnsettled = () => (process.exitCode ??= 13);
  process.on('beforeExit', failUnsettled);
  load(pathToFileURL(path).href).finally(() => process.off('beforeExit', failUnsettled));
}

if (process.argv[1]?.startsWith(ROOT) && process.argv[1].endsWith('.js')) {
  // Few of these processes live long enough to gain from V8's optimiser. A mount sets the same for itself.
  setFlagsFromString('--ticks-before-optimization=24');
  cacheCommonJs();
  Module.runMain = runMain;
}
