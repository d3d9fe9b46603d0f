/** Asks the daemon of every mount that this process sees. */
import type { MountStatus } from '../mount/inspection.js';
import { ourMounts, withOwner } from '../mount/paths.js';
import { Semaphore } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { ControlClient } from './client.js';

/** One daemon that is stuck must not hide the others for long. */
const ANSWER_MS = 4000;
const ASKED_AT_ONCE = 64;

export interface SurveyedMount {
  readonly source: string;
  readonly mountPoint: string;
  readonly status?: MountStatus;
  /** Why there is no status. */
  readonly problem?: string;
}

export function surveyMounts(): Promise<SurveyedMount[]> {
  const turns = new Semaphore(ASKED_AT_ONCE);
  return Promise.all(
    ourMounts().map((entry) =>
      turns.run(async () => {
        const { source, mountPoint } = entry;
        try {
          const client = await ControlClient.of(withOwner(entry, mountPoint), ANSWER_MS);
          return { source, mountPoint, status: await client.status(ANSWER_MS).finally(() => client.close()) };
        } catch (error) {
          return { source, mountPoint, problem: messageOf(error) };
        }
      }),
    ),
  );
}
