/** The daemon as the one file that scripts/bundle-daemon.js makes. Its 200 modules would take longer to find than to mount. */
import type * as Daemon from './daemon-life.js';

const BUNDLE = new URL('daemon.bundle.js', import.meta.url);

export const importDaemon = (): Promise<typeof Daemon> => import(BUNDLE.href);
