/** Counts the calls of this process by server and operation, and knows which servers have fallen silent. */
import { type Latency, LatencyHistogram } from '../support/latency.js';

/** Servers name other servers, so past this number they share one entry. */
const MAX_SERVERS = 128;

/** A server with calls to answer that has said nothing for this long counts as down. */
const SILENCE_MS = 3000;

/** How a call is counted. */
export interface CallLabel {
  readonly operation: string;
  /** How long it waited for a slot and a connection before it was sent. */
  readonly queuedMs?: number;
  readonly isRetransmission?: boolean;
}

export interface RpcStatistics {
  readonly server: string;
  readonly operation: string;
  readonly count: number;
  readonly retransmissions: number;
  readonly queue: Latency;
  readonly roundTrip: Latency;
}

class OperationTotals {
  count = 0;
  retransmissions = 0;
  readonly queue = new LatencyHistogram();
  readonly roundTrip = new LatencyHistogram();
}

export class ServerMeter {
  readonly totalsByOperation = new Map<string, OperationTotals>();
  #unanswered = 0;
  #silentSince = 0;
  #hasFailed = false;

  get isDown(): boolean {
    return this.#hasFailed || (this.#unanswered > 0 && performance.now() - this.#silentSince > SILENCE_MS);
  }

  /** Gives the function to call when the call has ended. */
  begin({ operation, queuedMs = 0, isRetransmission }: CallLabel): (wasAnswered: boolean) => void {
    const sentAt = performance.now();
    const totals = this.totalsByOperation.get(operation) ?? new OperationTotals();
    if (totals.count + totals.retransmissions === 0) this.totalsByOperation.set(operation, totals);
    if (isRetransmission) totals.retransmissions++;
    else {
      totals.count++;
      totals.queue.record(queuedMs);
    }
    if (this.#unanswered++ === 0) this.#silentSince = sentAt;
    return (wasAnswered) => {
      this.#unanswered--;
      if (!wasAnswered) return;
      this.#hasFailed = false;
      this.#silentSince = performance.now();
      totals.roundTrip.record(this.#silentSince - sentAt);
    };
  }

  /** A connection could not be made, or broke under a call. The next answer undoes it. */
  noteFailure(): void {
    this.#hasFailed = true;
  }
}

const meterByServer = new Map<string, ServerMeter>();

export function meterOf(address: string): ServerMeter {
  const server = meterByServer.has(address) || meterByServer.size < MAX_SERVERS ? address : 'others';
  const meter = meterByServer.get(server) ?? new ServerMeter();
  meterByServer.set(server, meter);
  return meter;
}

export const serversDown = (): string[] => [...meterByServer].filter(([, { isDown }]) => isDown).map(([name]) => name);

export const rpcStatistics = (): RpcStatistics[] =>
  [...meterByServer].flatMap(([server, { totalsByOperation }]) =>
    [...totalsByOperation].map(([operation, { count, retransmissions, queue, roundTrip }]) => ({
      server,
      operation,
      count,
      retransmissions,
      queue: queue.summary(),
      roundTrip: roundTrip.summary(),
    })),
  );
