import type { ChildProcess } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import type { ChildrenHelper } from '../native/children.js';
import { nativeHelper } from '../native/helper.js';

/** The first process of a container: orphans are handed to it, and every other process dies with it. */
export const isInit = process.pid === 1;

/** As PID 1, keeps what `kubectl exec` and the like leave behind from piling up as zombies. */
export function reapOrphans(): void {
  const helper = isInit ? nativeHelper<ChildrenHelper>() : undefined;
  if (helper === undefined) return;
  // Node would wait for ever for a child of its own that someone else had reaped.
  const own = new Set<ChildProcess>();
  const isOrphan = (pid: number): boolean => pid > 0 && ![...own].some((child) => child.pid === pid);
  const sweep = (): void => {
    let pid = helper.endedChild();
    while (isOrphan(pid) && helper.reapChild(pid)) pid = helper.endedChild();
  };
  subscribe('child_process', (message) => {
    const { process: child } = message as { process: ChildProcess };
    const forget = (): void => {
      own.delete(child);
      sweep();
    };
    own.add(child.once('exit', forget).once('close', forget));
  });
  process.on('SIGCHLD', sweep);
  sweep();
}
