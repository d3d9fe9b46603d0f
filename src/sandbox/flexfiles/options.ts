import type { LayoutFlag } from '../../layouts/flexfiles/wire.js';
import { MiB } from '../../support/range.js';
import type { StripingOptions } from '../striping.js';

export interface FlexOptions extends StripingOptions {
  /** Mirror 0 has the first `stripes` data servers, mirror 1 the next, and so on. */
  readonly stripes: number;
  /** A file whose `layout_hint` asks for fewer has fewer. */
  readonly mirrors: number;
  /** What each data server offers. It only claims to have 4.0. */
  readonly versions: readonly ('3' | '4.0' | '4.1' | '4.2')[];
  /** Applies to NFSv4.1 and 4.2. */
  readonly tightlyCoupled: boolean;
  /** The NFSv4 data servers do not claim that role in EXCHANGE_ID, which loose coupling allows. */
  readonly plainServers: boolean;
  /** One size for all data servers, or one each. */
  readonly maxRead: number | readonly number[];
  readonly maxWrite: number | readonly number[];
  /** One a mirror. */
  readonly efficiencies: readonly number[];
  readonly flags: readonly (keyof typeof LayoutFlag)[];
  readonly statisticsSeconds: number;
  /**
   * A LAYOUTRETURN that reports an error always fences the file. The mirror is then left out until its servers answer
   * again (`resilver`), left out for good (`drop`), or handed out as before (`keep`).
   */
  readonly onError: 'resilver' | 'drop' | 'keep';
}

export const DEFAULTS: FlexOptions = {
  stripes: 4,
  mirrors: 1,
  stripeUnit: MiB,
  versions: ['3'],
  tightlyCoupled: false,
  plainServers: false,
  maxRead: MiB,
  maxWrite: MiB,
  efficiencies: [],
  flags: [],
  statisticsSeconds: 0,
  onError: 'resilver',
  segmentBytes: Infinity,
  segmentsPerGrant: 1,
  addresses: 1,
};
