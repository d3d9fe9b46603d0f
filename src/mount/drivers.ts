/** How each layout driver is made. The core loads one only when a file system offers its type. */
import type { DriverContext, LayoutDriver, LayoutName } from '../pnfs/driver.js';
import type { DriverSource } from '../pnfs/layout-types.js';
import type { Protection } from '../rpc/protection.js';
import { late } from '../support/late.js';
import { IdMap } from '../vfs/inodes/id-map.js';
import type { MountOptions } from './options/settings.js';
import { whyBarred } from './protection.js';
import type { Storage } from './storage.js';

const loadBlock = late('block', () => import('../layouts/block/driver.js'));
const loadScsi = late('scsi', () => import('../layouts/scsi/driver.js'));
const loadFlexFilesDraft = late('flexfiles-draft', () => import('../layouts/flexfiles-draft/driver.js'));
const loadFlexFiles = late('flexfiles', () => import('../layouts/flexfiles/driver.js'));
const loadFiles = late('files', () => import('../layouts/files/driver.js'));
const loadObjects = late('objects', () => import('../layouts/objects/driver.js'));

type Loader = (context: DriverContext, options: MountOptions, storage: Storage) => Promise<LayoutDriver>;

const LOADERS: Readonly<Record<LayoutName, Loader>> = {
  async block(context, _, storage) {
    const { createBlockDriver } = await loadBlock();
    return createBlockDriver(context, { disks: await storage.disks() });
  },
  async scsi(context, _, storage) {
    const { createScsiDriver } = await loadScsi();
    return createScsiDriver(context, { disks: await storage.disks() });
  },
  async flexfiles(context, { mirrors, flexFilesDialect, domain }) {
    if (flexFilesDialect === 'draft02') {
      return (await loadFlexFilesDraft()).createFlexFilesDraftDriver(context, { mirrors });
    }
    const { createFlexFilesDriver } = await loadFlexFiles();
    return createFlexFilesDriver(context, { mirrors, names: new IdMap(domain) });
  },
  async files(context) {
    return (await loadFiles()).createFilesDriver(context);
  },
  async objects(context, { mirrors, allowNosec }, storage) {
    const { createObjectsDriver } = await loadObjects();
    return createObjectsDriver(context, { initiator: await storage.initiator(), mirrors, allowNosec });
  },
};

export const isOnDisks = (name: LayoutName): boolean => name === 'block' || name === 'scsi';

export const driverSources = (options: MountOptions, storage: Storage, protection: () => Protection): DriverSource[] =>
  options.layouts.map((name) => ({
    name,
    isOnDisks: isOnDisks(name),
    load: (context) => LOADERS[name](context, options, storage),
    whyBarred: () => whyBarred(name, protection(), options),
  }));
