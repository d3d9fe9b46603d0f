/** For `node --import`: loads the native helper from the file that OTHER_HELPER names. */
const { dlopen } = process;

process.dlopen = (module, path, ...flags) =>
  dlopen(module, path.endsWith('pnfs-helper.node') ? process.env.OTHER_HELPER : path, ...flags);
