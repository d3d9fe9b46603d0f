/** Runs in a lab guest, whose /dev/sda is a reserved LUN, and prints what happened at each step. */
import { writeFileSync } from 'node:fs';
import { NAA, open, readBack, useFinder } from '../storage/support.js';
import { run } from '../support/process.js';

const [offset, key] = [Number(process.argv[2]), BigInt(process.argv[3])];
const find = () => useFinder({ teardown: () => {} }, { root: '/' }).openByDesignator(NAA, key);
const persist = (...args) => run('sg_persist', ['--no-inquiry', ...args, '/dev/sda']);
const dropKey = () => persist('--out', '--register-ignore', '--param-sark=0');
const hasKey = async () => (await persist('--read-keys')).includes(key.toString(16));
const persists = async () => /\(PTPL_A\): 1/.test(await persist('--report-capabilities'));
const seen = { persistence: [] };

// As on a host that first meets the disk when it is already reserved.
await dropKey();
writeFileSync('/sys/block/sda/device/rescan', '1');
seen.sizeBefore = Number(await run('cat', ['/sys/block/sda/size']));

const disk = await find();
Object.assign(seen, { size: disk.size, isRegistered: await hasKey() });
seen.persistence.push(await persists());
seen.second = await find().catch(({ message }) => message);
await dropKey();
seen.fenced = await disk.write(offset, Buffer.alloc(512, 1), open).catch(({ code }) => code);
await disk.close();
seen.persistence.push(await persists());

await persist('--out', '--register-ignore', '--param-sark=2', '--param-aptpl');
const again = await find();
seen.persistence.push(await persists());
await again.write(offset + 512, Buffer.alloc(512, 2), open);
await again.flush();
seen.read = (await readBack(again, offset + 512, 512))[0];
await again.close();
seen.persistence.push(await persists());
console.log(JSON.stringify({ ...seen, isLeft: await hasKey() }));
