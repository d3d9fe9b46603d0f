/** How each layout driver is made. The core loads one only when a file system offers its type. */
import type { DriverContext, LayoutDriver, LayoutName } from '../pnfs/driver.js';
import type { DriverSource } from '../pnfs/layout-types.js';
import type { Protection } from '../rpc/protection.js';
import { IdMap } from '../vfs/inodes/id-map.js';
import type { MountOptions } from './options/settings.js';
import { whyBarred } from './protection.js';
import type { Storage } from './storage.js';

type Loader = (context: DriverContext, options: MountOptions, storage: Storage) => Promise<LayoutDriver>;

const LOADERS: Readonly<Record<LayoutName, Loader>> = {
  async block(context, _, storage) {
    const { createBlockDriver } = await import('../layouts/block/driver.js');
    return createBlockDriver(context, { disks: await storage.disks() });
  },
  async scsi(context, _, storage) {
    const { createScsiDriver } = await import('../layouts/scsi/driver.js');
    return createScsiDriver(context, { disks: await storage.disks() });
  },
  async flexfiles(context, { mirrors, flexFilesDialect, domain }) {
    if (flexFilesDialect === 'draft02') {
      return (await import('../layouts/flexfiles-draft/driver.js')).createFlexFilesDraftDriver(context, { mirrors });
    }
    const { createFlexFilesDriver } = await import('../layouts/flexfiles/driver.js');
    return createFlexFilesDriver(context, { mirrors, names: new IdMap(domain) });
  },
  async files(context) {
    return (await import('../layouts/files/driver.js')).createFilesDriver(context);
  },
  async objects(context, { mirrors, allowNosec }, storage) {
    const { createObjectsDriver } = await import('../layouts/objects/driver.js');
    return createObjectsDriver(context, { initiator: await storage.initiator(), mirrors, allowNosec });
  },
};

export const isOnDisks = (name: LayoutName): boolean => name === 'block' || name === 'scsi';

export const driverSources = (
  options: MountOptions,
  storage: Storage,
  protection: () => Protection,
  whyNone?: () => string | undefined,
): DriverSource[] =>
  options.layouts.map((name) => ({
    name,
    isOnDisks: isOnDisks(name),
    load: (context) => LOADERS[name](context, options, storage),
    whyBarred: () => whyNone?.() ?? whyBarred(name, protection(), options),
  }));
