/** Runs one group, and prints its rows as JSON. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { labAt } from '../test/support/lab.js';

const { group, pairs, lab } = JSON.parse(process.argv[2]);
const { measure } = await import(`./groups/${group}.js`);
const scratch = mkdtempSync(join(tmpdir(), 'pnfs-mount-bench-'));
try {
  console.log(JSON.stringify(await measure({ pairs, scratch, lab: lab && labAt(lab.profile, lab) })));
} finally {
  rmSync(scratch, { recursive: true });
}
