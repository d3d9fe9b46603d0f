/** The entry point of a mount in the background. Keepers and older daemons know it by this path. */
import { importDaemon } from './bundle.js';

await (await importDaemon()).runDaemon();
