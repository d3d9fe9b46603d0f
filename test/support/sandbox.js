import { launchSandbox } from '../../dist/sandbox/launch.js';
import { cleanEnv } from './process.js';

/** `config` overrides the DEFAULTS of src/sandbox/config.ts. The methods are those of src/sandbox/controls.ts. */
export const startSandbox = (config) => launchSandbox(config, cleanEnv);

/** A sandbox for the length of a test. Teardowns run last first, so mounts made later go before it. */
export async function useSandbox(t, config) {
  const sandbox = await startSandbox(config);
  t.teardown(sandbox.stop);
  return sandbox;
}
