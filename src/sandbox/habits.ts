/**
 * The habits of real servers that the sandbox can take on, through its `habits` setting.
 *
 * A habit is something that a server in use does and that a client must bear, whether or not the RFCs foresee it. Each
 * is named and described here, and acted out wherever the sandbox asks `hasHabit`. `test/faults/habits.test.js` runs the
 * data checks under each.
 */
import { KiB } from '../support/range.js';

export const HABITS = [
  /**
   * The MDS has no way to a file's bytes. Beside a block or SCSI layout it answers READ and WRITE with INVAL. Beside any
   * other it serves them from a separate copy, which the data servers know nothing of, and gives no error.
   */
  'mdsHoldsNoData',

  /** FreeBSD: one error report about a flexible files mirror, whatever its status, disables that mirror for all files. */
  'disablesReportedMirror',

  /**
   * FreeBSD: `maxread` and `maxwrite` are far below what sessions allow, and a larger READ or WRITE fails, on the data
   * servers of the files and flexible files layouts too.
   */
  'refusesLargeIo',

  /**
   * Linux: a recall of a layout that gets no answer for a tenth of a lease, or a second if that is longer, is given up.
   * The layout is dropped, nobody is fenced, and SEQUENCE reports a fault of the back channel.
   */
  'givesUpOnRecalls',

  /** XFS: blocks that a file has given up go to the next file that needs any. With `autoSnapshot`, few are ever freed. */
  'reusesFreedBlocks',

  /**
   * Linux: the MDS reads and writes blocks through a cache. A LAYOUTGET empties it, and a LAYOUTCOMMIT drops only the
   * blocks that it lists. `readFile` and `sha256` go through it too.
   */
  'cachesBlocks',

  /** The recall of a file's layout names the flexible files type, whatever the layout's. Any answer but OK drops it. */
  'recallsUnderWrongType',

  /** In a write layout, READ_WRITE_DATA ends at the exact size of the file, and INVALID_DATA goes on within the block. */
  'splitsExtentAtFileSize',

  /** dCache: returning a write layout unasked ends the upload. Writing on under that open is refused, and a violation. */
  'returnEndsUpload',

  /** dCache: BIND_CONN_TO_SESSION is answered with NOTSUPP, so only a new session has a back channel again. */
  'cannotBindConnections',

  /** Linux 6.14: a session gets a fifth more slots whenever its highest is used. Here it starts with four. */
  'growsSlotsOnDemand',

  /**
   * Linux, beside a client whose WRITEs keep failing: the write verifier has changed by each COMMIT, on data servers
   * too, though nothing was lost.
   */
  'keepsChangingVerifier',

  /** Client ids outlive a restart, and their state does not. Only SEQ4_STATUS_RESTART_RECLAIM_NEEDED says so. */
  'keepsClientIds',

  /** For a confirmed client id, EXCHANGE_ID gives the first sequence id again, as RFC 5661, section 18.35.3, allows. */
  'hidesSequenceId',
] as const;

export type Habit = (typeof HABITS)[number];

interface WithHabits {
  readonly habits: readonly Habit[];
}

export const hasHabit = ({ habits }: WithHabits, habit: Habit): boolean => habits.includes(habit);

export function checkHabits({ habits }: WithHabits): void {
  const unknown = habits.find((habit) => !HABITS.includes(habit));
  if (unknown !== undefined) throw new Error(`the sandbox has no habit named ${unknown}`);
}

/** The largest READ or WRITE that a server takes, if without the habit it would take `size`. */
export const largestIo = (config: WithHabits, size: number): number =>
  hasHabit(config, 'refusesLargeIo') ? Math.min(size, 128 * KiB) : size;
