#!/usr/bin/env node
import { existsSync } from 'node:fs';

const entry = new URL('../dist/cli/main.js', import.meta.url);

if (existsSync(entry)) {
  await (await import(entry)).main(process.argv);
} else {
  console.error('pnfs-mount: this copy has not been built.');
  console.error('In a checkout, run "npm run build". From git, install with scripts on; a tarball needs none.');
  process.exitCode = 2;
}
