/** What a test can ask of a running sandbox. Paths are within the export. A server is `mds`, `ds0`, `ds1` and so on. */
import { createHash } from 'node:crypto';
import { posix } from 'node:path';
import { callback, deviceChange, deviceDeletion } from '../nfs4/wire/callback-operations.js';
import { DeviceNotification } from '../nfs4/wire/layout-operations.js';
import type { Request } from '../nfs4/wire/operation.js';
import type { StatusName } from '../nfs4/wire/status.js';
import { MiB } from '../support/range.js';
import * as xdr from '../xdr/index.js';
import type { Config } from './config.js';
import { bytesOf } from './mds/data-operations.js';
import type { Inode } from './mds/inode.js';
import type { Mds, Report } from './mds/mds.js';
import { EVERYTHING } from './mds/recalls.js';
import { type Location, Referrals } from './mds/referrals.js';
import type { Layout, LayoutScope, State } from './mds/states.js';
import { Refusal } from './refusal.js';
import { OWN_CREDENTIAL, type Sandbox } from './sandbox.js';
import type { Counters, Fault, Server } from './server.js';
import { type TlsConfig, tlsFront } from './tls.js';

/** A name, a list of them, or `*` for all. */
type Servers = string | readonly string[];
type Ownership = Partial<Pick<Inode, 'uid' | 'gid' | 'mode'>>;

function serverControls({ serverByName }: Sandbox) {
  const named = (name: string): Server => {
    const server = serverByName.get(name);
    if (server === undefined) throw new Error(`the sandbox has no server named ${name}`);
    return server;
  };
  const each = async (names: Servers, act: (server: Server) => unknown): Promise<void> => {
    await Promise.all((names === '*' ? [...serverByName.values()] : [names].flat().map(named)).map(act));
  };
  return {
    /** Calls pile up, and run at the thaw even if their sender has given up. */
    freeze: (names: Servers) => each(names, (server) => server.setFrozen(true)),
    thaw: (names: Servers) => each(names, (server) => server.setFrozen(false)),
    /** A crash. Connections are refused until `restart`. */
    kill: (names: Servers) => each(names, (server) => server.kill()),
    /** Loses sessions, state and unstable writes. */
    restart: (names: Servers = 'mds') => each(names, (server) => server.restart()),
    delay: (names: Servers, delayMs: number) => each(names, (server) => Object.assign(server, { delayMs })),
    limitRate: (names: Servers, bytesPerSecond: number) =>
      each(names, (server) => Object.assign(server, { bytesPerSecond })),
    limitCalls: (names: Servers, callsPerSecond: number) =>
      each(names, (server) => Object.assign(server, { callsPerSecond })),
    resetConnections: (names: Servers = 'mds') => each(names, (server) => server.resetConnections()),
    /** New connections must use TLS. With no settings, they must not. */
    useTls: (names: Servers, config?: TlsConfig) =>
      each(names, (server) => Object.assign(server, { front: config && tlsFront(config) })),
    closeAddress: (name: string, index: number) => named(name).closeAddress(index),
    inject: (names: Servers, fault: Fault) => each(names, (server) => server.inject(fault)),
    /** Disarms every fault, and sends the replies that were held. */
    release: (names: Servers = '*') => each(names, (server) => server.release()),
    counters: (): Record<string, Counters> =>
      Object.fromEntries([...serverByName].map(([name, { counters }]) => [name, counters])),
    resetCounters: () => each('*', (server) => server.resetCounters()),
  };
}

/** Each gives the answers of the clients that were called. */
function callbackControls({ tree, states, recalls, service, deviceTypeById }: Mds) {
  const tellAll = (request: Request): Promise<StatusName[]> =>
    Promise.all([...service.clients.all].map((client) => recalls.send(client, request)));
  return {
    /** Resolves once the layouts of the file have been returned, or revoked after a lease. */
    recall: (path: string, { changed = false, ...scope }: Partial<LayoutScope> & { changed?: boolean } = {}) =>
      Promise.all(
        tree
          .at(path)
          .held('layout')
          .map((layout) => recalls.layout(layout, { ...EVERYTHING, ...scope }, changed)),
      ),
    /** Recalls every layout, or with a path those of its file system. */
    recallAll(path?: string, iomode: LayoutScope['iomode'] = 'any'): Promise<StatusName[]> {
      const volume = path === undefined ? undefined : tree.at(path).volume;
      const layouts = states.live.filter(
        (state): state is Layout => state.kind === 'layout' && (volume ?? state.file.volume) === state.file.volume,
      );
      const asked = [...service.clients.all].flatMap((client) =>
        [...new Set(layouts.filter((held) => held.client === client).map(({ type }) => type))].map((type) =>
          recalls.bulk({ client, type, volume, iomode }),
        ),
      );
      return Promise.all(asked);
    },
    async recallDelegations(path: string): Promise<void> {
      await Promise.all(
        tree
          .at(path)
          .held('delegation')
          .map((held) => recalls.delegation(held)),
      );
    },
    /** `kinds` are the bits of CB_RECALL_ANY's mask. */
    recallAny: (keep: number, kinds: readonly number[]) => tellAll(callback.recallAny({ keep, kinds })),
    recallSlots(targetHighestSlot: number): Promise<StatusName[]> {
      for (const { sessions } of service.clients.all)
        for (const session of sessions) session.targetHighestSlot = targetHighestSlot;
      return tellAll(callback.recallSlot({ targetHighestSlot }));
    },
    /** About every device whose address a client has asked for. */
    notifyDevices(what: keyof typeof DeviceNotification, immediate = true): Promise<StatusName[]> {
      const notifications = [...deviceTypeById].map(([id, type]) => {
        const device = { type, deviceId: Buffer.from(id, 'hex'), immediate };
        return {
          kinds: [DeviceNotification[what]],
          details: xdr.encode(what === 'change' ? deviceChange : deviceDeletion, device),
        };
      });
      return tellAll(callback.notifyDevices(notifications));
    },
  };
}

function stateControls(mds: Mds) {
  const { states, service, tree } = mds;
  const count = (kind: State['kind']): number => states.live.filter((state) => state.kind === kind).length;
  const sessions = () => [...service.clients.all].flatMap((client) => [...client.sessions]);
  return {
    /** Changes settings, such as `quotaBytes` or `unsupported`. Those of sessions apply to new ones. */
    configure: (changes: Partial<Config>): void => void Object.assign(mds.config, changes),
    /** Without a recall, and of every file if no path is given. */
    revoke(kind: State['kind'], path?: string): void {
      const status = kind === 'open' || kind === 'lock' ? 'ADMIN_REVOKED' : 'DELEG_REVOKED';
      for (const state of path === undefined ? states.live : tree.at(path).held(kind))
        if (state.kind === kind) states.revoke(state, status);
    },
    /** Ends every lease. Clients are forgotten, as on Linux, or else keep their sessions and are told by SEQUENCE. */
    expire({ keepSessions = false } = {}): void {
      if (keepSessions) for (const state of states.live) states.revoke(state, 'EXPIRED');
      else service.clients.forgetAll();
    },
    destroySessions(): void {
      for (const session of sessions()) service.clients.destroySession(session);
    },
    state: () => ({
      clients: service.clients.all.size,
      sessions: sessions().length,
      opens: count('open'),
      locks: states.live.filter((state) => state.kind === 'lock' && state.ranges.length > 0).length,
      delegations: count('delegation'),
      layouts: states.live.filter(({ kind, file }) => kind === 'layout' && file.type === 'file').length,
      revoked: states.revokedCount,
      isInGrace: mds.isInGrace,
    }),
    /** Revoked ones too, until they are freed. */
    stateids: () => states.all.map(({ kind, file, revokedAs }) => ({ kind, fileId: file.id, revokedAs })),
    layouts: (path: string) =>
      tree
        .at(path)
        .held('layout')
        .map(({ type, clientId, segments }) => ({ type, clientId, segments })),
    locks: (path: string) =>
      tree
        .at(path)
        .held('lock')
        .flatMap(({ ranges }) => ranges),
    /** The errors, statistics and hints that clients have sent. */
    reports: (kind?: Report['kind']) => mds.reports.filter((report) => (kind ?? report.kind) === report.kind),
    /** What clients did that the protocol forbids. */
    violations: () => mds.violations,
  };
}

/** The server's side of files. A change first recalls what a client's would. */
function fileControls(mds: Mds) {
  const referrals = new Referrals(mds);
  const { tree } = mds;
  const placeOf = (path: string): [Inode, string] => [
    tree.at(posix.dirname(path)),
    Buffer.from(posix.basename(path)).toString('latin1'),
  ];
  const ensure = (path: string, type: Inode['type']): Inode => {
    const [directory, name] = placeOf(path);
    if (!directory.entryByName.has(name)) tree.link(directory, name, tree.create(directory, type, OWN_CREDENTIAL));
    return tree.at(path);
  };
  const change = async (file: Inode, act: () => unknown): Promise<void> => {
    for (;;) {
      try {
        mds.prepareChange(file, 0);
        return void act();
      } catch (error) {
        if (!(error instanceof Refusal) || error.status !== 'DELAY') throw error;
        await mds.states.changed.wait();
      }
    }
  };
  return {
    readFile: (path: string, offset = 0, length = Infinity) => bytesOf(tree.at(path), offset, length),
    sha256(path: string): string {
      const file = tree.at(path);
      const hash = createHash('sha256');
      for (let offset = 0; offset < file.size; offset += MiB) hash.update(bytesOf(file, offset, MiB));
      return hash.digest('hex');
    },
    /** Replaces the contents, or with an offset writes there. Makes the file if there is none. */
    writeFile(path: string, data: Buffer | string, { offset, ...ownership }: Ownership & { offset?: number } = {}) {
      const file = Object.assign(ensure(path, 'file'), ownership);
      return change(file, () => {
        if (offset === undefined) mds.resize(file, 0);
        mds.write(file, offset ?? 0, Buffer.from(data), true);
      });
    },
    truncate: (path: string, size: number) => change(tree.at(path), () => mds.resize(tree.at(path), size)),
    makeDirectory: (path: string, ownership: Ownership = {}): void =>
      void Object.assign(ensure(path, 'directory'), ownership),
    /** Makes a directory a referral, or with no list an ordinary directory again. */
    refer: (path: string, locations?: readonly Location[]): void => referrals.set(ensure(path, 'directory'), locations),
    setOwnership: (path: string, ownership: Ownership): void =>
      void Object.assign(tree.at(path), ownership).touch('metadata'),
    /** Gives a file another name in its directory, unchecked: even `..`, or one with a slash. */
    addName: (path: string, name: string): void => void tree.link(placeOf(path)[0], name, tree.at(path)),
    /** With its last name, the file and all state on it are gone, and its handle is stale. */
    remove(path: string): void {
      const inode = tree.at(path);
      tree.unlink(...placeOf(path), inode);
      for (const state of inode.links === 0 || inode.type === 'directory' ? [...inode.states] : []) {
        mds.states.revoke(state, 'STALE');
        mds.states.remove(state);
      }
      tree.collect(inode);
    },
    list: (path = '') => [...tree.at(path).entryByName.keys()].map((name) => Buffer.from(name, 'latin1').toString()),
    /** Undefined if there is no such file. */
    stat(path: string) {
      const file = tree.find(path);
      if (file === undefined) return undefined;
      const { id, handle, type, size, uid, gid, mode, links, change, accessTime, modifyTime, changeTime, acl } = file;
      const xattrs = Object.fromEntries(file.xattrByName);
      return { id, handle, type, size, uid, gid, mode, links, change, accessTime, modifyTime, changeTime, acl, xattrs };
    },
  };
}

export const controlsOf = (sandbox: Sandbox) => ({
  ...serverControls(sandbox),
  ...callbackControls(sandbox.mds),
  ...stateControls(sandbox.mds),
  ...fileControls(sandbox.mds),
});
