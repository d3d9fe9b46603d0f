/** For `node --import`: makes the native helper fail to load, as on a host that it was not built for. */
const { dlopen } = process;

process.dlopen = (module, path, ...flags) => {
  if (path.endsWith('pnfs-helper.node')) throw new Error(`${path}: cannot open shared object file`);
  return dlopen(module, path, ...flags);
};
