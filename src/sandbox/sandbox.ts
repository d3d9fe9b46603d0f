/** A pNFS cluster in one process, on the loopback address. It is for the demo and the tests, and keeps nothing safe. */
import { randomBytes } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Endpoint } from '../rpc/address.js';
import type { Config, LayoutConfig } from './config.js';
import { DataFile } from './data-file.js';
import { hasHabit } from './habits.js';
import { dataOperations, xattrOperations } from './mds/data-operations.js';
import type { Inode, Volume } from './mds/inode.js';
import { layoutOperations } from './mds/layout-operations.js';
import { lockOperations } from './mds/lock-operations.js';
import { Mds } from './mds/mds.js';
import { nameOperations } from './mds/name-operations.js';
import { openOperations } from './mds/open-operations.js';
import { EXPORT_NAME } from './mds/tree.js';
import type { LayoutProvider, ProviderFactory, ProviderHost, SandboxFile } from './provider.js';
import { refuse } from './refusal.js';
import { Server } from './server.js';

const OPERATION_GROUPS = [
  nameOperations,
  dataOperations,
  xattrOperations,
  openOperations,
  lockOperations,
  layoutOperations,
];

export const OWN_CREDENTIAL = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0, groups: [] };

export class Sandbox {
  readonly mds: Mds;
  readonly serverByName = new Map<string, Server>();

  constructor(
    readonly config: Config,
    private readonly directory: string,
  ) {
    this.mds = new Mds(config, new Server('mds'));
    this.serverByName.set('mds', this.mds.server);
    Object.assign(this.mds.service.handlers, ...OPERATION_GROUPS.map((group) => group(this.mds)));
  }

  async start(): Promise<Endpoint> {
    const { server, service, tree } = this.mds;
    const { port, layouts, otherLayouts } = this.config;
    const endpoint = await server.listenRpc(service.answer, port);
    const exported = await this.#addVolume(1n, tree.root, EXPORT_NAME, layouts);
    if (otherLayouts !== undefined) await this.#addVolume(2n, exported, 'other', otherLayouts);
    for (const each of this.serverByName.values())
      each.hasFickleVerifier = hasHabit(this.config, 'keepsChangingVerifier');
    return endpoint;
  }

  async close(): Promise<void> {
    for (const provider of this.mds.providers) await provider.close?.();
  }

  async #addVolume(id: bigint, parent: Inode, name: string, layouts: readonly LayoutConfig[]): Promise<Inode> {
    const providers: LayoutProvider[] = [];
    for (const [index, options] of layouts.entries()) {
      if (!/^[a-z-]+$/.test(options.kind)) throw new Error(`${options.kind} is not a kind of layout`);
      const module: { createProvider: ProviderFactory<LayoutConfig> } = await import(`./${options.kind}/provider.js`);
      providers.push(await module.createProvider(this.#host(`${name}-${index}-${options.kind}`), options));
    }
    this.mds.providers.push(...providers);
    const createStorage: Volume['createStorage'] = (file) =>
      providers[0]?.createStorage(file) ?? new DataFile(join(this.directory, String(file.id)));
    const root = this.mds.tree.create(parent, 'directory', OWN_CREDENTIAL, { id, providers, createStorage });
    root.mode = 0o777;
    this.mds.tree.link(parent, name, root);
    return root;
  }

  #host(name: string): ProviderHost {
    const { mds } = this;
    const directory = join(this.directory, name);
    mkdirSync(directory);
    const inodeOf = ({ id }: SandboxFile): Inode => mds.tree.inodeById.get(id) ?? refuse('STALE');
    return {
      directory,
      mds,
      newDeviceId: () => randomBytes(16),
      addServer: (prefix) => this.#addServer(prefix),
      fileAt: (path) => mds.tree.at(path),
      async recall(file) {
        const inode = inodeOf(file);
        while (inode.layouts.size > 0) await Promise.all(inode.held('layout').map((held) => mds.recalls.layout(held)));
      },
      noteWrite(file, end) {
        const inode = inodeOf(file);
        inode.size = Math.max(inode.size, end);
        inode.touch('contents');
      },
      checkSpace: (file, end) => mds.checkSpace(inodeOf(file), end),
      report: (kind, details) => mds.report({ kind, ...details }),
      violation: (message) => mds.violation(message),
    };
  }

  #addServer(prefix: string): Server {
    let number = 0;
    while (this.serverByName.has(prefix + number)) number++;
    const server = new Server(prefix + number);
    this.serverByName.set(server.name, server);
    return server;
  }
}
