/** The sandbox's own process. It takes its orders from the one that started it, and ends with it. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ignore } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { type Config, configured } from './config.js';
import { controlsOf } from './controls.js';
import type { Answer, Description, Order } from './launch.js';
import { EXPORT_NAME } from './mds/tree.js';
import type { Controls } from './provider.js';
import { Sandbox } from './sandbox.js';

const home = mkdtempSync(join(tmpdir(), 'pnfs-sandbox-'));
let controls: Controls = {};
let sandbox: Sandbox | undefined;

async function start(config: Partial<Config>): Promise<Description> {
  const directory = mkdtempSync(join(home, 'run-'));
  sandbox = new Sandbox(configured(config), directory);
  const { host, port } = await sandbox.start();
  const { providers } = sandbox.mds;
  // Where two providers have a control of one name, the first has it.
  controls = Object.assign({}, ...providers.map((provider) => provider.controls).reverse(), controlsOf(sandbox));
  return {
    host,
    port,
    directory,
    exportPath: `/${EXPORT_NAME}`,
    source: `${host}:/${EXPORT_NAME}`,
    mountOptions: [`port=${port}`, ...providers.flatMap(({ mountOptions = [] }) => mountOptions)],
    servers: Object.fromEntries([...sandbox.serverByName].map(([name, { endpoints }]) => [name, endpoints])),
    info: Object.assign({}, ...providers.map(({ info }) => info).reverse()),
    controlNames: Object.keys(controls),
  };
}

async function obey({ id, name, args }: Order): Promise<Answer> {
  try {
    return {
      id,
      value: await (name === 'start' ? (start as Controls[string]) : controls[name])?.(...(args as never[])),
    };
  } catch (error) {
    return { id, failure: messageOf(error) };
  }
}

async function end(): Promise<void> {
  await sandbox?.close().catch(ignore);
  process.exit();
}

process.on('message', async (order: Order) => process.send?.(await obey(order), undefined, undefined, ignore));
process.on('disconnect', end).on('SIGTERM', end);
process.on('exit', () => rmSync(home, { recursive: true, force: true }));
if (!process.connected) void end();
