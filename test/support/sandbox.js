import { launchSandboxProcess } from '../../dist/sandbox/launch.js';
import { cleanEnv } from './process.js';

/** A process is used again, because to start one and warm it up costs more than most tests. */
const idleProcesses = [];

/** `config` overrides the DEFAULTS of src/sandbox/config.ts. The methods are those of src/sandbox/controls.ts. */
export async function startSandbox(config) {
  const host = idleProcesses.pop() ?? launchSandboxProcess(cleanEnv);
  host.setNeeded(true);
  const sandbox = await host.start(config);
  let stopped;
  const retire = async () => {
    await sandbox.kill('*');
    host.setNeeded(false);
    idleProcesses.push(host);
  };
  // A late order must not reach the next test's cluster.
  const controls = sandbox.controlNames.map((name) => [
    name,
    (...args) => (stopped ? Promise.reject(new Error('the sandbox has ended')) : sandbox[name](...args)),
  ]);
  return { ...sandbox, ...Object.fromEntries(controls), stop: () => (stopped ??= retire().catch(sandbox.stop)) };
}

/** A sandbox for the length of a test. Teardowns run last first, so mounts made later go before it. */
export async function useSandbox(t, config) {
  const sandbox = await startSandbox(config);
  t.teardown(sandbox.stop);
  return sandbox;
}
